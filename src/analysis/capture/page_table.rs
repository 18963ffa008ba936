// SPDX-License-Identifier: GPL-2.0

//! Reads a GPU address space through its page tables (Arm LPAE stage 1, 4 KiB granule).
//!
//! The tables may be freed or rewritten during a read, so nothing in them is trusted.

/// The size of a GPU page, whatever that of the CPU's.
pub const PAGE_SIZE: u64 = 1 << PAGE_BITS;

const PAGE_BITS: u32 = 12;
const LEVEL_BITS: u32 = 9;
const LARGEST_BLOCK_BITS: u32 = 30;
const ADDRESS_MASK: u64 = (1 << 48) - 1;

const BLOCK: u64 = 1;
const TABLE_OR_PAGE: u64 = 3;
const UNCACHED_ATTRIBUTES: u64 = 0;

/// Memory is not there, or may not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable;

/// Memory by physical address.
pub trait PhysicalMemory {
    /// Fills `buffer`, which never crosses a multiple of [`PAGE_SIZE`]. The address is arbitrary:
    /// the implementation must refuse whatever is not RAM.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Unreadable>;
}

/// Whether the GPU may keep writes to some memory in its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// RAM is current.
    Uncached,
    /// RAM may be behind.
    Cached,
}

/// Memory by GPU virtual address.
pub trait GpuMemory {
    /// Fills `buffer`.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<Caching, Unreadable>;

    /// Calls `work`, which makes a few small reads, if this memory can batch them more cheaply than
    /// one by one. Otherwise `work` is not called, so use this only to prefetch.
    fn read_together(&mut self, _work: &mut dyn FnMut(&mut dyn GpuMemory)) {}

    /// Reads a 32-bit word.
    fn read_u32(&mut self, address: u64) -> Result<u32, Unreadable> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    /// Reads a 64-bit word.
    fn read_u64(&mut self, address: u64) -> Result<u64, Unreadable> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }
}

/// Where an address space's tables start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageTable {
    root: u64,
    va_bits: u32,
}

impl PageTable {
    /// Describes the tables at the physical address `root`, unless the GPU could not use them.
    pub fn new(root: u64, va_bits: u8) -> Option<Self> {
        let valid = root != 0 && root & !(ADDRESS_MASK & !7) == 0 && (25..=48).contains(&va_bits);
        valid.then_some(Self {
            root,
            va_bits: va_bits.into(),
        })
    }

    /// Returns the physical address of the top table.
    pub fn root(self) -> u64 {
        self.root
    }

    /// Returns the physical address of the byte at `address`.
    pub fn physical(
        self,
        memory: &mut impl PhysicalMemory,
        address: u64,
    ) -> Result<u64, Unreadable> {
        let leaf = self.translate(memory, address)?;
        Ok(leaf.physical + (address - leaf.start))
    }

    fn translate(self, memory: &mut impl PhysicalMemory, address: u64) -> Result<Leaf, Unreadable> {
        if address >> self.va_bits != 0 {
            return Err(Unreadable);
        }
        let mut table = self.root;
        for level in (0..(self.va_bits - PAGE_BITS).div_ceil(LEVEL_BITS)).rev() {
            let bits = PAGE_BITS + level * LEVEL_BITS;
            let index = (address >> bits) % (1 << LEVEL_BITS);
            let mut entry = [0; 8];
            memory.read(table + 8 * index, &mut entry)?;
            let entry = u64::from_le_bytes(entry);
            match (entry & 3, level) {
                (TABLE_OR_PAGE, 1..) => table = entry & ADDRESS_MASK & !(PAGE_SIZE - 1),
                (TABLE_OR_PAGE, 0) => return Ok(Leaf::new(address, bits, entry)),
                (BLOCK, 1..) if bits <= LARGEST_BLOCK_BITS => {
                    return Ok(Leaf::new(address, bits, entry))
                }
                _ => break,
            }
        }
        Err(Unreadable)
    }
}

/// A mapped page or block.
#[derive(Clone, Copy)]
struct Leaf {
    start: u64,
    physical: u64,
    size: u32,
    caching: Caching,
}

impl Leaf {
    fn new(address: u64, bits: u32, entry: u64) -> Self {
        Self {
            start: address >> bits << bits,
            physical: (entry & ADDRESS_MASK) >> bits << bits,
            size: 1 << bits,
            caching: match (entry >> 2) & 7 {
                UNCACHED_ATTRIBUTES => Caching::Uncached,
                _ => Caching::Cached,
            },
        }
    }

    fn contains(&self, address: u64) -> bool {
        address.wrapping_sub(self.start) < self.size.into()
    }
}

/// An address space. It remembers its latest translations, so make a new one for each snapshot.
pub struct Mapped<'a, P> {
    memory: &'a mut P,
    table: PageTable,
    /// The latest translations, newest first. A walk alternates between a ring, a buffer and sync
    /// objects.
    recent: [Option<Leaf>; 4],
}

impl<'a, P: PhysicalMemory> Mapped<'a, P> {
    /// Views `memory` through `table`.
    pub fn new(memory: &'a mut P, table: PageTable) -> Self {
        Self {
            memory,
            table,
            recent: [None; 4],
        }
    }

    fn leaf(&mut self, address: u64) -> Result<Leaf, Unreadable> {
        if let Some(leaf) = self.recent.iter().flatten().find(|l| l.contains(address)) {
            return Ok(*leaf);
        }
        let leaf = self.table.translate(self.memory, address)?;
        let [first, second, third, _] = self.recent;
        self.recent = [Some(leaf), first, second, third];
        Ok(leaf)
    }
}

impl<P: PhysicalMemory> GpuMemory for Mapped<'_, P> {
    fn read(&mut self, mut address: u64, mut buffer: &mut [u8]) -> Result<Caching, Unreadable> {
        let mut caching = Caching::Uncached;
        while !buffer.is_empty() {
            let leaf = self.leaf(address)?;
            let in_page = buffer.len().min((PAGE_SIZE - address % PAGE_SIZE) as usize);
            let (part, rest) = buffer.split_at_mut(in_page);
            self.memory
                .read(leaf.physical + (address - leaf.start), part)?;
            if leaf.caching == Caching::Cached {
                caching = Caching::Cached;
            }
            // A translated address has 48 bits at most.
            address += in_page as u64;
            buffer = rest;
        }
        Ok(caching)
    }
}
