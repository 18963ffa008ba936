// SPDX-License-Identifier: GPL-2.0

//! Fences as descriptors. Guest tests use them from user space.

use super::fixture::*;
use crate::kapi::sync_file::{import, SyncFileReservation};

#[kunit_tests(csf_sync_file)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_works_only_once_installed() -> Result {
        let (_owner, fence) = pending()?;
        let reservation = SyncFileReservation::new()?;
        let fd = reservation.fd();
        assert_eq!(import(fd as i32).err(), Some(EINVAL));
        reservation.install(&fence);
        assert_eq!(*import(fd as i32)?, *fence);
        close(fd)
    }

    #[test]
    fn the_file_holds_its_fence_until_it_is_closed() -> Result {
        let fence = finished(Err(EIO))?;
        let reservation = SyncFileReservation::new()?;
        let fd = reservation.fd();
        reservation.install(&fence);
        assert_eq!(references(&fence), 2);
        close(fd)?;
        assert!(eventually(|| references(&fence) == 1));
        assert_eq!(import(fd as i32).err(), Some(EINVAL));
        Ok(())
    }

    #[test]
    fn a_dropped_reservation_gives_its_number_back() -> Result {
        let first = SyncFileReservation::new()?;
        let fd = first.fd();
        assert!(SyncFileReservation::new()?.fd() != fd);
        drop(first);
        assert_eq!(SyncFileReservation::new()?.fd(), fd);
        Ok(())
    }

    #[test]
    fn a_number_that_is_no_descriptor_is_refused() {
        for fd in [-1, i32::MIN, i32::MAX] {
            assert_eq!(import(fd).err(), Some(EINVAL));
        }
    }
}
