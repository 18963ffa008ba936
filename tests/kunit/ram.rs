// SPDX-License-Identifier: GPL-2.0

//! Reading physical memory. The addresses are those of QEMU's `virt` board.

use kernel::macros::kunit_tests;

#[kunit_tests(mali_csf_sync_ram)]
mod tests {
    use crate::kapi::ram::read;
    use kernel::page::PAGE_SIZE;
    use kernel::prelude::*;

    const RAM: u64 = 0x4000_0000;
    const SERIAL_PORT: u64 = 0x0900_0000;

    #[test]
    fn ram_is_read_up_to_the_end_of_a_page() {
        let last_word = RAM + PAGE_SIZE as u64 - 8;
        let (mut first, mut second) = ([0x11; 8], [0x22; 8]);
        assert_eq!(read(last_word, &mut first), Ok(()));
        assert_eq!(read(last_word, &mut second), Ok(()));
        assert_eq!(first, second);
        assert_eq!(read(last_word + 1, &mut first), Err(EINVAL));
    }

    #[test]
    fn nothing_else_is_read() {
        for address in [0, SERIAL_PORT, RAM - 8, 1 << 40, u64::MAX - 7] {
            let mut word = [0x11; 8];
            assert_eq!(read(address, &mut word), Err(EFAULT));
            assert_eq!(word, [0x11; 8]);
        }
    }
}
