//! The requests that are one call to the store, and have one reply.

use wire::{Denial, PeerId, Reason, Reply, Request, to_body};

use crate::store::Store;

pub(crate) struct Response {
    pub(crate) reply: Reply,
    pub(crate) body: Vec<u8>,
}

impl Response {
    fn new(reply: Reply) -> Response {
        let body = Vec::new();
        Response { reply, body }
    }

    fn done() -> Response {
        Response::new(Reply::Done)
    }

    fn with_body(body: Vec<u8>) -> Response {
        let reply = Reply::Done;
        Response { reply, body }
    }
}

pub(crate) fn call_store(
    store: &Store,
    owner: PeerId,
    request: Request,
    body: &[u8],
) -> Result<Response, Denial> {
    let response = match request {
        Request::Hello => Response::new(Reply::Welcome {
            free_bytes: store.free_bytes()?,
            append_only: store.append_only(),
        }),
        Request::List { after } => Response::new(Reply::Listing(store.list(owner, after)?)),
        Request::Patch { target, blocks } => {
            store.patch(owner, target, &blocks, body)?;
            Response::done()
        }
        Request::Delete { replica } => {
            store.delete(owner, replica)?;
            if store.is_alone() {
                tracing::info!(%owner, %replica, "deleted a replica");
            }
            Response::done()
        }
        Request::Discard { replica } => {
            store.discard(owner, replica)?;
            Response::done()
        }

        Request::Manifest { replica, copy } => {
            Response::with_body(store.manifest(owner, replica, copy)?)
        }
        Request::ProveManifest { replica, nonce } => {
            let digests = store.manifest_digests(owner, replica, &nonce)?;
            Response::new(Reply::Digests(digests))
        }
        Request::AddManifest { replica } => {
            store.add_manifest(owner, replica, body)?;
            Response::done()
        }

        Request::Inspect { replica } => Response::with_body(store.inspect(owner, replica)?),
        Request::MirrorFiles { replica, after } => {
            Response::with_body(store.mirror_files(owner, replica, &after)?)
        }
        Request::WriteBack { replica, offset } => {
            store.write_back(owner, replica, offset, body)?;
            Response::done()
        }

        Request::Records { after } => Response::new(Reply::Listing(store.records(owner, after)?)),
        Request::Record { record } => Response::with_body(store.record(owner, record)?),
        Request::AddRecord { record } => {
            store.add_record(owner, record, body)?;
            Response::done()
        }
        Request::RemoveRecord { record } => {
            store.remove_record(owner, record)?;
            Response::done()
        }

        Request::Checkup => Response::with_body(to_body(&store.checkup())),
        Request::Traits => Response::with_body(to_body(&store.traits()?)),
        Request::ListFolder { folder, after } => {
            Response::with_body(to_body(&store.list_folder(&folder, &after)?))
        }
        Request::RemoveFile(file) => {
            store.remove_file(&file)?;
            Response::done()
        }
        Request::MakeFolder(folder) => {
            store.make_folder(&folder)?;
            Response::done()
        }
        Request::Makeup { replica } => Response::with_body(to_body(&store.makeup(owner, replica)?)),
        Request::SetAside {
            replica,
            offset,
            length,
        } => {
            store.set_aside(owner, replica, offset, length)?;
            Response::done()
        }
        _ => {
            return Err(Denial::new(
                Reason::Invalid,
                "that message cannot begin a request",
            ));
        }
    };
    Ok(response)
}
