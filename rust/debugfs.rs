// SPDX-License-Identifier: GPL-2.0

//! Files in debugfs that pin the module while they are open.
//!
//! The files of [`kernel::debugfs`] do not pin the module, keep no state for an open file, and
//! cannot fail a read.
//!
//! C header: [`include/linux/debugfs.h`](srctree/include/linux/debugfs.h)

use super::{bindings, THIS_MODULE};
use core::marker::PhantomData;
use core::ptr;
use kernel::error::{from_err_ptr, from_result};
use kernel::prelude::*;
use kernel::str::CString;
use kernel::sync::Arc;
use kernel::types::ForeignOwnable;
use kernel::uaccess::UserSlice;

/// A read-only file whose content is fixed when it is opened.
pub trait Document: Send + Sync + 'static {
    /// Makes the content. An error fails the `open`.
    fn render(&self) -> Result<KVVec<u8>>;
}

/// A file that holds one short value.
pub trait Setting: Send + Sync + 'static {
    /// Returns the value as it is now.
    fn load(&self) -> Result<CString>;

    /// Takes the text of one `write`.
    fn store(&self, text: &[u8]) -> Result;
}

/// The most bytes that a [`Setting`] can be written with.
const SETTING_SIZE: usize = 64;

/// A name in debugfs. Dropping it removes the name, and waits for calls that are using its data.
///
/// # Invariants
///
/// `dentry` is in debugfs, and only our `drop` removes it: `_parent` keeps its directory. Or it is
/// null, and debugfs is off.
struct Entry {
    dentry: *mut bindings::dentry,
    _parent: Option<Arc<Directory>>,
}

// SAFETY: Any thread may remove a name from debugfs.
unsafe impl Send for Entry {}
// SAFETY: debugfs does its own locking.
unsafe impl Sync for Entry {}

impl Entry {
    /// Has `create` make the name in `parent`, unless debugfs is off.
    fn new(
        parent: Option<&Arc<Directory>>,
        create: impl FnOnce() -> *mut bindings::dentry,
    ) -> Result<Self> {
        // SAFETY: The call only reads a flag.
        let is_on = unsafe { bindings::debugfs_initialized() };
        // INVARIANT: It was just created in `parent`, or is null. The flag never changes after boot.
        Ok(Self {
            dentry: if is_on {
                from_err_ptr(create())?
            } else {
                ptr::null_mut()
            },
            _parent: parent.cloned(),
        })
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: The entry exists, by the invariants, or is null, which the call passes over.
        unsafe { bindings::debugfs_remove(self.dentry) };
    }
}

/// A directory, which lasts as long as anything in it.
pub struct Directory(Entry);

impl Directory {
    /// Creates a directory in `parent`, or at the top. If debugfs is off, this succeeds but creates
    /// nothing, and so does the creation of any entry in the directory.
    pub fn new(parent: Option<&Arc<Self>>, name: &CStr) -> Result<Arc<Self>> {
        let place = parent.map_or(ptr::null_mut(), |parent| parent.0.dentry);
        // SAFETY: `name` is a C string, and `place` is null or a directory.
        let entry = Entry::new(parent, || unsafe {
            bindings::debugfs_create_dir(name.as_char_ptr(), place)
        })?;
        Ok(Arc::new(Self(entry), GFP_KERNEL)?)
    }

    /// Says whether the directory is in debugfs, which is false if debugfs is off.
    pub fn exists(&self) -> bool {
        !self.0.dentry.is_null()
    }
}

/// A file that only root may open.
///
/// Dropping it waits for its [`Document`] or [`Setting`], so hold no lock that those take.
pub struct File<T> {
    // First, so that the file is gone before its data.
    _entry: Entry,
    _data: KBox<T>,
}

type Create = unsafe extern "C" fn(
    *const c_char,
    bindings::umode_t,
    *mut bindings::dentry,
    *mut c_void,
    *const bindings::file_operations,
) -> *mut bindings::dentry;

impl<T> File<T> {
    /// Creates a file that shows `document`. Once open, it can be read even after its removal.
    pub fn document(parent: &Arc<Directory>, name: &CStr, document: T) -> Result<Self>
    where
        T: Document,
    {
        let create = bindings::debugfs_create_file_unsafe;
        // SAFETY: The table is for `T`. Only its `open` uses the data, which debugfs guards even
        // for this kind of file.
        unsafe { Self::new(create, parent, name, 0o400, document, Table::<T>::DOCUMENT) }
    }

    /// Creates a file that shows and changes `setting`.
    pub fn setting(parent: &Arc<Directory>, name: &CStr, setting: T) -> Result<Self>
    where
        T: Setting,
    {
        let create = bindings::debugfs_create_file;
        // SAFETY: The table is for `T`, and debugfs guards every operation of this kind of file.
        unsafe { Self::new(create, parent, name, 0o600, setting, Table::<T>::SETTING) }
    }

    /// # Safety
    ///
    /// `table` takes the inode's data for a `T`, and uses it only in operations for which the
    /// removal of a file made by `create` waits.
    unsafe fn new(
        create: Create,
        parent: &Arc<Directory>,
        name: &CStr,
        mode: bindings::umode_t,
        data: T,
        table: &'static bindings::file_operations,
    ) -> Result<Self> {
        let data = KBox::new(data, GFP_KERNEL)?;
        let pointer = ptr::from_ref::<T>(&data).cast_mut().cast();
        // SAFETY: `name` is a C string and `parent` a directory. The data outlives the entry.
        let make = || unsafe { create(name.as_char_ptr(), mode, parent.0.dentry, pointer, table) };
        Ok(Self {
            _entry: Entry::new(Some(parent), make)?,
            _data: data,
        })
    }
}

/// The `file_operations` of a [`File<T>`].
struct Table<T>(PhantomData<T>);

type Content = KBox<KVVec<u8>>;

impl<T: Document> Table<T> {
    const DOCUMENT: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        open: Some(Self::render),
        read: Some(read_content),
        llseek: Some(bindings::default_llseek),
        release: Some(free_content),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Called by debugfs to open a [`File::document`] of `T`.
    unsafe extern "C" fn render(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        from_result(|| {
            // SAFETY: Removal waits for us, so the data is live. Nobody else has `file` yet.
            let (document, mode) = unsafe { (&*(*inode).i_private.cast::<T>(), (*file).f_flags) };
            if mode & kernel::fs::file::flags::O_ACCMODE != kernel::fs::file::flags::O_RDONLY {
                return Err(EACCES);
            }
            let content: Content = KBox::new(document.render()?, GFP_KERNEL_ACCOUNT)?;
            // SAFETY: Nobody else has `file` yet.
            unsafe { (*file).private_data = content.into_foreign() };
            Ok(0)
        })
    }
}

/// # Safety
///
/// Called by the VFS to read a file that [`Table::render`] opened.
unsafe extern "C" fn read_content(
    file: *mut bindings::file,
    buffer: *mut c_char,
    size: usize,
    position: *mut bindings::loff_t,
) -> isize {
    // SAFETY: `render` stored the content, and only `free_content` takes it back. The VFS lends
    // us `position`.
    let (content, position) = unsafe { (Content::borrow((*file).private_data), &mut *position) };
    from_result(|| copy_out(content, buffer, size, position))
}

/// # Safety
///
/// Called once, as the last operation on a file that [`Table::render`] opened.
unsafe extern "C" fn free_content(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `render` stored the content, and no read is running.
    drop(unsafe { Content::from_foreign((*file).private_data) });
    0
}

fn copy_out(text: &[u8], buffer: *mut c_char, size: usize, position: &mut i64) -> Result<isize> {
    let mut writer = UserSlice::new(UserPtr::from_ptr(buffer.cast()), size).writer();
    Ok(writer.write_slice_file(text, position)?.try_into()?)
}

impl<T: Setting> Table<T> {
    const SETTING: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        open: Some(bindings::simple_open),
        read: Some(Self::load),
        write: Some(Self::store),
        llseek: Some(bindings::default_llseek),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Called by debugfs to read a [`File::setting`] of `T`.
    unsafe extern "C" fn load(
        file: *mut bindings::file,
        buffer: *mut c_char,
        size: usize,
        position: *mut bindings::loff_t,
    ) -> isize {
        // SAFETY: `simple_open` stored the data, and removal waits for us. The VFS lends us
        // `position`.
        let (setting, position) = unsafe { (&*(*file).private_data.cast::<T>(), &mut *position) };
        from_result(|| copy_out(setting.load()?.to_bytes(), buffer, size, position))
    }

    /// # Safety
    ///
    /// Called by debugfs to write a [`File::setting`] of `T`.
    unsafe extern "C" fn store(
        file: *mut bindings::file,
        buffer: *const c_char,
        size: usize,
        _: *mut bindings::loff_t,
    ) -> isize {
        // SAFETY: `simple_open` stored the data, and removal waits for us.
        let setting = unsafe { &*(*file).private_data.cast::<T>() };
        from_result(|| {
            let mut text = [0; SETTING_SIZE];
            let text = text.get_mut(..size).ok_or(EINVAL)?;
            let source = UserSlice::new(UserPtr::from_ptr(buffer.cast_mut().cast()), size);
            source.reader().read_slice(text)?;
            setting.store(text)?;
            Ok(size.try_into()?)
        })
    }
}
