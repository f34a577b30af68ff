//! The mode that lets nobody do more than they could, where an ACL or a group cannot be restored.

/// The kinds of entry in a POSIX ACL, as Linux stores one.
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
/// Its version comes before its entries.
const HEADER: usize = 4;

const ALL: u32 = 0o7;

/// With an ACL, the group bits of a mode are its mask, which may allow more than the group has. And
/// whoever the ACL named now counts among the group or the others.
pub(super) fn without_acl(mode: u32, acl: &[u8]) -> u32 {
    let mask = mode >> 3 & ALL;
    let mut group = mask;
    let mut others = mode & ALL;

    let (entries, _) = acl.get(HEADER..).unwrap_or_default().as_chunks::<8>();
    for entry in entries {
        let allowed = u32::from(entry[2]) & mask;
        match u16::from_le_bytes([entry[0], entry[1]]) {
            OWNING_GROUP => group &= allowed,
            NAMED_GROUP => others &= allowed,
            NAMED_USER => {
                group &= allowed;
                others &= allowed;
            }
            _ => {}
        }
    }
    mode & !0o77 | group << 3 | others
}

/// Under another group, some who were in the group are now others, and some others are in the group.
pub(super) fn under_another_group(mode: u32) -> u32 {
    let both = mode >> 3 & mode & ALL;
    mode & !0o77 | both << 3 | both
}

/// For an ACL of a kind that is not understood here.
pub(super) fn owner_only(mode: u32) -> u32 {
    mode & !0o77
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(entries: &[(u16, u8)]) -> Vec<u8> {
        let entry = |&(kind, allowed): &(u16, u8)| [kind as u8, 0, allowed, 0, 0, 0, 0, 0];
        [2, 0, 0, 0]
            .into_iter()
            .chain(entries.iter().flat_map(entry))
            .collect()
    }

    #[test]
    fn nobody_gains_by_the_loss_of_an_acl() {
        let mask_is_wider_than_the_group = acl(&[(NAMED_USER, 6), (OWNING_GROUP, 0)]);
        assert_eq!(without_acl(0o660, &mask_is_wider_than_the_group), 0o600);

        let one_user_is_shut_out = acl(&[(NAMED_USER, 0), (OWNING_GROUP, 4)]);
        assert_eq!(without_acl(0o644, &one_user_is_shut_out), 0o600);

        let one_group_is_shut_out = acl(&[(OWNING_GROUP, 4), (NAMED_GROUP, 0)]);
        assert_eq!(without_acl(0o644, &one_group_is_shut_out), 0o640);

        let one_user_may_do_more = acl(&[(NAMED_USER, 7), (OWNING_GROUP, 5)]);
        assert_eq!(without_acl(0o1775, &one_user_may_do_more), 0o1755);
    }

    #[test]
    fn nobody_gains_by_the_loss_of_the_group() {
        assert_eq!(
            [0o640, 0o604, 0o664].map(under_another_group),
            [0o600, 0o600, 0o644]
        );
    }
}
