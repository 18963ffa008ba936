// SPDX-License-Identifier: GPL-2.0

//! The lock that keeps the GPU's driver bound.

use super::bound::BoundGpu;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex, MutexGuard};

/// What its user keeps beside a [`BoundGpu`] GPU, until the driver is unbound.
pub trait BindingData: Send + Unpin + Sized + 'static {
    /// What the user has chosen beforehand, for each GPU that will be bound.
    type Options: Send + Sync + Unpin;

    /// Called when the driver has been bound. It may wait for memory.
    fn new(gpu: &mut BoundGpu, options: &Self::Options) -> Result<Self>;
}

/// The one GPU and its user's `T`, while a driver is bound to it.
///
/// A [`Registration`](super::Registration) fills and empties it, and unbinding waits for its lock.
#[pin_data]
pub struct Binding<T: BindingData> {
    pub(super) options: T::Options,
    #[pin]
    pub(super) gpu: Mutex<Option<(BoundGpu, T)>>,
}

impl<T: BindingData> Binding<T> {
    /// Creates one without a GPU.
    pub fn new(options: T::Options) -> Result<Arc<Self>> {
        let binding = pin_init!(Self {
            options,
            gpu <- new_mutex!(None, "Binding::gpu"),
        });
        Arc::pin_init(binding, GFP_KERNEL)
    }

    /// Says whether a driver is bound to a GPU.
    pub fn is_bound(&self) -> bool {
        self.gpu.lock().is_some()
    }

    /// Keeps the driver from being unbound, unless someone else is doing that.
    pub fn try_lock(&self) -> Option<BindingGuard<'_, T>> {
        self.gpu.try_lock().map(BindingGuard)
    }
}

/// The lock of a [`Binding`].
pub struct BindingGuard<'a, T>(MutexGuard<'a, Option<(BoundGpu, T)>>);

impl<T: Unpin> BindingGuard<'_, T> {
    /// Returns the GPU, if a driver is bound to one.
    pub fn get(&mut self) -> Option<(&BoundGpu, &mut T)> {
        (*self.0).as_mut().map(|(gpu, data)| (&*gpu, data))
    }
}
