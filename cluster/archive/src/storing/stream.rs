//! Stores a stream, through the spool.

use std::io;
use std::io::{BufRead, BufReader, Read};

use common::{Error, Result};
use por::Medium;
use proto::Id;
use snapshot::Stage;

use super::sink::Input;
use super::writer::Writer;
use crate::media::CHUNK;
use crate::spool::Spool;

/// What one spool has taken of a stream.
struct Spooled {
    spool: Spool,
    length: u64,
    is_last: bool,
}

pub fn store_stream(writer: &mut Writer, stream: &mut dyn Read) -> Result<()> {
    let mut stream = BufReader::with_capacity(CHUNK, stream);
    let mut volumes = Vec::new();

    loop {
        let Spooled {
            spool,
            length,
            is_last,
        } = fill_a_spool(writer, &mut stream)?;
        // A producer that was interrupted along with us ends its stream early.
        writer.job.shutdown.check()?;

        let id = Id::random();
        let data = spool.window(length);
        writer.version.bytes += length;
        if is_last && volumes.is_empty() {
            return writer.store_last(id, Input::new(&data, length));
        }

        writer.store_data(id, Input::new(&data, length))?;
        volumes.push(id);
        if is_last {
            return writer.seal(volumes);
        }
    }
}

fn fill_a_spool(writer: &Writer, stream: &mut impl BufRead) -> Result<Spooled> {
    let spool = writer.spools.create()?;
    let meter = writer.job.begin(Stage::Read, 0);
    let mut length = 0;

    loop {
        let arrived = stream.fill_buf().map_err(unread)?;
        let taken = arrived
            .len()
            .min((writer.packing.pack_size - length) as usize);
        if taken == 0 {
            return Ok(Spooled {
                spool,
                length,
                is_last: arrived.is_empty(),
            });
        }

        spool.write_at(length, &arrived[..taken])?;
        stream.consume(taken);
        length += taken as u64;
        meter.advance(taken)?;
    }
}

/// A producer's own failure comes through as it is.
fn unread(error: io::Error) -> Error {
    error
        .downcast()
        .unwrap_or_else(|error| Error::io("read the input", &error))
}
