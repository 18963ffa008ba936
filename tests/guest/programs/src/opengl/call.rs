// SPDX-License-Identifier: GPL-2.0

//! Calling into the system's libraries.

/// Calls a function of EGL or OpenGL, which must be given with its true types.
macro_rules! call {
    ($lookup:expr, $name:ident($($value:expr => $type:ty),*) $(-> $result:ty)?) => {{
        let address = $lookup(concat!(stringify!($name), "\0").as_ptr().cast());
        assert!(!address.is_null(), "no {}", stringify!($name));
        std::mem::transmute::<*const std::ffi::c_void, unsafe extern "C" fn($($type),*) $(-> $result)?>(address)(
            $($value),*
        )
    }};
}

pub(crate) use call;
