// SPDX-License-Identifier: GPL-2.0

//! An open file of `/dev/mali0`: the handshake, and the calls that follow it.

use super::context::Context;
use super::mapping::{self, Mapping};
use super::registry::{Published, Registry};
use super::services::Services;
use super::user;
use crate::debugfs::ContextsDirectory;
use crate::kapi::chardev::{self, Operations, Placement};
use crate::kapi::compat::{ENOBUFS, EOPNOTSUPP};
use crate::kapi::sync_file;
use crate::kapi::uapi::*;
use kernel::fs::File;
use kernel::ioctl::{_IOW, _IOWR};
use kernel::mm::virt::VmaNew;
use kernel::prelude::*;
use kernel::sync::poll::PollTable;
use kernel::sync::{new_mutex, Arc, Mutex, SetOnce};
use kernel::transmute::AsBytes;
use kernel::uaccess::UserSliceWriter;

/// kbase accepts this call even before the handshake, so it must not fail with `EPERM`.
const GET_GPUPROPS: u32 = _IOW::<[u8; 16]>(KBASE_IOCTL_TYPE, 3);

/// kbase's calls that need its GPU memory manager or its scheduler. Our header does not define
/// their arguments. An ioctl's code encodes only the argument's size, so byte arrays stand in.
const OUT_OF_SCOPE: [u32; 17] = [
    _IOW::<[u8; 24]>(KBASE_IOCTL_TYPE, 14),   // MEM_JIT_INIT
    _IOW::<[u8; 16]>(KBASE_IOCTL_TYPE, 36),   // CS_QUEUE_REGISTER
    _IOW::<[u8; 8]>(KBASE_IOCTL_TYPE, 37),    // CS_QUEUE_KICK
    _IOW::<[u8; 8]>(KBASE_IOCTL_TYPE, 38),    // MEM_EXEC_INIT
    _IOWR::<[u8; 16]>(KBASE_IOCTL_TYPE, 39),  // CS_QUEUE_BIND
    _IOW::<[u8; 40]>(KBASE_IOCTL_TYPE, 40),   // CS_QUEUE_REGISTER_EX
    _IOW::<[u8; 8]>(KBASE_IOCTL_TYPE, 41),    // CS_QUEUE_TERMINATE
    _IOWR::<[u8; 32]>(KBASE_IOCTL_TYPE, 42),  // CS_QUEUE_GROUP_CREATE_1_6
    _IOW::<[u8; 8]>(KBASE_IOCTL_TYPE, 43),    // CS_QUEUE_GROUP_TERMINATE
    _IOWR::<[u8; 16]>(KBASE_IOCTL_TYPE, 48),  // CS_TILER_HEAP_INIT_1_13
    _IOWR::<[u8; 24]>(KBASE_IOCTL_TYPE, 48),  // CS_TILER_HEAP_INIT
    _IOW::<[u8; 8]>(KBASE_IOCTL_TYPE, 49),    // CS_TILER_HEAP_TERM
    _IOWR::<[u8; 24]>(KBASE_IOCTL_TYPE, 51),  // CS_GET_GLB_IFACE
    _IOW::<[u8; 16]>(KBASE_IOCTL_TYPE, 53),   // CS_CPU_QUEUE_DUMP
    _IOWR::<[u8; 40]>(KBASE_IOCTL_TYPE, 58),  // CS_QUEUE_GROUP_CREATE_1_18
    _IOWR::<[u8; 112]>(KBASE_IOCTL_TYPE, 58), // CS_QUEUE_GROUP_CREATE_1_35
    _IOWR::<[u8; 120]>(KBASE_IOCTL_TYPE, 63), // CS_QUEUE_GROUP_CREATE
];

/// What a file needs to make its context and publish it.
#[derive(Clone)]
pub(super) struct NodeData {
    pub(super) services: Services,
    pub(super) registry: Arc<Registry>,
    pub(super) directory: ContextsDirectory,
}

#[pin_data]
pub(super) struct DeviceFile {
    session: SetOnce<Session>,
    /// The minor version that VERSION_CHECK has settled on. Its lock orders the handshake.
    #[pin]
    api_minor: Mutex<Option<u16>>,
    node: NodeData,
}

/// A file whose handshake is complete.
struct Session {
    context: Arc<Context>,
    api_minor: u16,
    _directory: Published,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.context.close();
    }
}

impl DeviceFile {
    #[inline]
    fn session(&self) -> Result<&Session> {
        self.session.as_ref().ok_or(EPERM)
    }

    fn check_version(&self, argument: UserPtr) -> Result {
        const NEWEST: kbase_ioctl_version_check = kbase_ioctl_version_check {
            major: BASE_UK_VERSION_MAJOR as u16,
            minor: BASE_UK_VERSION_MINOR as u16,
        };
        let wanted: kbase_ioctl_version_check = user::read_for_reply(argument)?;
        let mut reply = NEWEST;
        if wanted.major == NEWEST.major {
            reply.minor = wanted.minor.min(NEWEST.minor);
        }
        match &mut *self.api_minor.lock() {
            Some(_) => return Err(EPERM),
            unset => *unset = Some(reply.minor),
        }
        user::write(argument, &reply)
    }

    fn set_flags(&self, request: kbase_ioctl_set_flags) -> Result {
        if request.create_flags & !BASEP_CONTEXT_CREATE_KERNEL_FLAGS != 0 {
            return Err(EINVAL);
        }
        let handshake = self.api_minor.lock();
        let api_minor = handshake.ok_or(EPERM)?;
        if self.session().is_ok() {
            return Err(EPERM);
        }
        let context = Context::new(&self.node.services)?;
        let directory = Registry::publish(&self.node.registry, &context, &self.node.directory);
        self.session.populate(Session {
            _directory: directory.inspect_err(|_| context.close())?,
            context,
            api_minor,
        });
        Ok(())
    }

    /// Handles every call but KCPU_QUEUE_ENQUEUE. It is out of line to keep that hot path short.
    #[inline(never)]
    fn other_ioctl(&self, code: u32, argument: UserPtr) -> Result<u32> {
        match code {
            KBASE_CODE_VERSION_CHECK => self.check_version(argument)?,
            KBASE_CODE_SET_FLAGS => self.set_flags(user::read(argument)?)?,
            KBASE_CODE_VERSION_CHECK_RESERVED => {
                user::read_for_reply::<kbase_ioctl_version_check>(argument)?;
                return Err(EPERM);
            }
            GET_GPUPROPS => return Err(EOPNOTSUPP),
            _ => return self.session()?.ioctl(code, argument),
        }
        Ok(0)
    }
}

impl Session {
    fn ioctl(&self, code: u32, argument: UserPtr) -> Result<u32> {
        let context = &self.context;
        match code {
            KBASE_CODE_GET_CONTEXT_ID => {
                user::write(argument, &kbase_ioctl_get_context_id { id: context.id })?;
            }
            KBASE_CODE_MEM_ALLOC => {
                let request: kbase_mem_alloc_in = user::read_for_reply(argument)?;
                let request = kbase_mem_alloc_ex_in {
                    va_pages: request.va_pages,
                    commit_pages: request.commit_pages,
                    extension: request.extension,
                    flags: request.flags,
                    fixed_address: 0,
                    extra: [0; 3],
                };
                self.allocate(&request, argument)?;
            }
            KBASE_CODE_MEM_ALLOC_EX => self.allocate(&user::read_for_reply(argument)?, argument)?,
            KBASE_CODE_MEM_IMPORT => {
                let reply = mapping::import(context, &user::read_for_reply(argument)?)?;
                self.hand_over(reply.gpu_va, &reply, argument)?;
            }
            KBASE_CODE_MEM_FREE => {
                let request: kbase_ioctl_mem_free = user::read(argument)?;
                mapping::free(context, request.gpu_addr)?;
            }
            KBASE_CODE_MEM_SYNC => mapping::sync(context, &user::read(argument)?)?,
            KBASE_CODE_STREAM_CREATE => return create_stream(user::read(argument)?),
            KBASE_CODE_FENCE_VALIDATE => {
                let request: kbase_ioctl_fence_validate = user::read(argument)?;
                sync_file::import(request.fd)?;
            }
            KBASE_CODE_CS_EVENT_SIGNAL => context.signal_event(),
            KBASE_CODE_KCPU_QUEUE_CREATE => {
                let padding = [0; 7];
                let reply = |id| user::write(argument, &kbase_ioctl_kcpu_queue_new { id, padding });
                // kbase writes zeros even when it fails.
                reply(0)?;
                context.create_queue(reply)?;
            }
            KBASE_CODE_KCPU_QUEUE_DELETE => {
                let request: kbase_ioctl_kcpu_queue_delete = user::read(argument)?;
                context.delete_queue(request.id)?;
            }
            _ if OUT_OF_SCOPE.contains(&code) => return Err(EOPNOTSUPP),
            _ => return Err(ENOTTY),
        }
        Ok(0)
    }

    fn allocate(&self, request: &kbase_mem_alloc_ex_in, reply_to: UserPtr) -> Result {
        let reply = mapping::allocate(&self.context, request, self.api_minor)?;
        self.hand_over(reply.gpu_va, &reply, reply_to)
    }

    /// Copies `reply`, which holds a new `cookie`, to the program. If the copy fails, the program
    /// cannot know the cookie, so its memory is freed.
    fn hand_over(&self, cookie: u64, reply: &impl AsBytes, to: UserPtr) -> Result {
        user::write(to, reply).inspect_err(|_| {
            // Another thread may have guessed the cookie and freed it.
            let _ = mapping::free(&self.context, cookie);
        })
    }

    #[inline]
    fn enqueue(&self, request: kbase_ioctl_kcpu_queue_enqueue) -> Result {
        if request.nr_commands != 1 {
            return Err(EINVAL);
        }
        let command = user::pointer(request.addr);
        self.context.enqueue(request.id, command)
    }
}

fn create_stream(request: kbase_ioctl_stream_create) -> Result<u32> {
    let [.., 0] = request.name else {
        return Err(EINVAL);
    };
    let name = CStr::from_bytes_until_nul(&request.name).map_err(|_| EINVAL)?;
    chardev::install_inert_file(name).map_err(|_| EINVAL)
}

impl Operations for DeviceFile {
    type Shared = NodeData;
    type Backing = Mapping;

    const SYSFS_FILE: &'static CStr = c"report_saved";

    fn sysfs_written(node: &NodeData) {
        node.services.reporter.note_report_saved();
    }

    fn open(node: &NodeData) -> Result<Pin<KBox<Self>>> {
        let file = pin_init!(Self {
            session: SetOnce::new(),
            api_minor <- new_mutex!(None, "kcpu_handshake"),
            node: node.clone(),
        });
        KBox::pin_init(file, GFP_KERNEL_ACCOUNT)
    }

    #[inline]
    fn ioctl(&self, code: u32, argument: UserPtr) -> Result<u32> {
        if code != KBASE_CODE_KCPU_QUEUE_ENQUEUE {
            return self.other_ioctl(code, argument);
        }
        self.session()?.enqueue(user::read(argument)?).map(|()| 0)
    }

    fn read(&self, mut buffer: UserSliceWriter) -> Result<usize> {
        let events = &self.session()?.context.events;
        let notification = base_csf_notification {
            type_: BASE_CSF_NOTIFICATION_EVENT as u8,
            padding: [0; 7],
            payload: [0; 7],
        };
        if buffer.len() < size_of_val(&notification) {
            return Err(ENOBUFS);
        }
        // A read that fails leaves the event pending for the next read.
        buffer.write(&notification)?;
        events.lower();
        Ok(size_of_val(&notification))
    }

    fn poll(&self, file: &File, table: PollTable<'_>) -> Result<bool> {
        Ok(self.session()?.context.events.poll(file, table))
    }

    fn place(&self, request: &Placement<'_>) -> Result<usize> {
        mapping::place(&self.session()?.context, request)
    }

    fn mmap(&self, area: &VmaNew, first_page: usize) -> Result<Option<Arc<Mapping>>> {
        mapping::map(&self.session()?.context, area, first_page)
    }
}
