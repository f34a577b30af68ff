//! Marks on the versions, volumes and replicas that were dropped.

use common::Result;
use decide::holdings::{Authority, Mark};
use proto::Id;

use crate::sql::{Row, Tx, Value, damaged, with};

/// The counter that gives this catalog's own marks their serials.
const SERIAL: &str = "marks";

/// Reads the authority and the serial that begin at `column`, which an outer join may leave empty.
pub(crate) fn mark_in(row: &Row, column: usize) -> Result<Option<Mark>> {
    if matches!(row.0.get(column), Some(Value::Null)) {
        return Ok(None);
    }
    let authority = match row.int(column)? {
        0 => Authority::Hearsay,
        1 => Authority::Conditional,
        2 => Authority::Outright,
        3 => Authority::Forced,
        _ => return Err(damaged("a mark has no known authority")),
    };
    Ok(Some(Mark {
        authority,
        serial: row.int(column + 1)?,
    }))
}

impl Tx<'_> {
    /// Drops something on this catalog's own authority. It no longer counts, and stays where it is
    /// until the gate frees it.
    pub fn mark(&mut self, id: Id, authority: Authority) -> Result<()> {
        let serial = self.bump(SERIAL)?;
        let upsert = "INSERT INTO deleted VALUES (?1, ?2, ?3)
            ON CONFLICT (id) DO UPDATE SET authority = ?2, serial = ?3";
        self.run(upsert, with![id, authority as i64, serial])?;

        self.finish_volume(id)?;
        self.touch()
    }

    /// Notes that a record says so. True if that is news.
    pub(crate) fn mark_on_hearsay(&mut self, id: Id) -> Result<bool> {
        let insert = "INSERT INTO deleted VALUES (?1, ?2, 0) ON CONFLICT DO NOTHING RETURNING id";
        self.any(insert, with![id, Authority::Hearsay as i64])
    }

    pub fn mark_of(&mut self, id: Id) -> Result<Option<Mark>> {
        let query = "SELECT authority, serial FROM deleted WHERE id = ?1";
        Ok(self
            .first(query, with![id], |row| mark_in(row, 0))?
            .flatten())
    }

    pub fn is_marked(&mut self, id: Id) -> Result<bool> {
        Ok(self.mark_of(id)?.is_some())
    }

    /// The serial of the newest mark.
    pub fn last_serial(&mut self) -> Result<i64> {
        self.counter(SERIAL)
    }
}
