//! Asks a node whether the files of a mirror are there. Challenges would take long to notice a
//! small one that is not. A node that lies here gains nothing.

use super::full_proof;
use super::full_proof::End;
use super::members::names;
use super::source::SourceFolder;
use crate::fleet::NodeResult;
use crate::keeping::interface::{Audited, FileCheck};

const NOT_IN_STEP: &str = "the mirror's files differ from those that were adopted: it has not \
                           caught up, or one of the two has changed or rotted";

/// The first visit to a mirror also proves it in full.
pub(super) async fn check_files(source: SourceFolder, audited: Audited<'_>) -> FileCheck {
    let evidence = audited.evidence;

    // Without its list of files, the challenges will tell what has become of a mirror.
    let mut check = match inspect(source, audited).await {
        Ok(check) => check,
        Err(error) if error.may_pass() => {
            return FileCheck {
                unanswered: Some(error),
                ..FileCheck::default()
            };
        }
        Err(_) => FileCheck::default(),
    };
    if evidence.proven_in_full || check.loss.is_some() || check.out_of_step.is_some() {
        return check;
    }

    let first = evidence.proven_blocks.unwrap_or(0);
    let proof = full_proof::prove(
        audited.remote,
        audited.keyed,
        audited.located.target(),
        first,
    )
    .await;
    check.proven_blocks = Some(proof.blocks);

    match proof.end {
        End::Complete => {}
        End::Differs if evidence.in_step => {
            check.loss = Some("the mirror's files differ from those that were adopted".into());
        }
        End::Differs => check.out_of_step = Some(NOT_IN_STEP.into()),
        End::Unanswered(error) => check.unanswered = Some(error),
    }
    check
}

async fn inspect(source: SourceFolder, audited: Audited<'_>) -> NodeResult<FileCheck> {
    let in_step = audited.evidence.in_step;
    let amiss = audited.remote.inspect(audited.located.replica.id).await?;

    let compare_with_the_source = move || {
        let members = amiss.iter().map(|amiss| &amiss.member);
        let (changed, lacking): (Vec<_>, Vec<_>) =
            members.partition(|member| source.has_dropped(member));

        let mut check = FileCheck {
            excuse: (!in_step).then_some(NOT_IN_STEP),
            ..FileCheck::default()
        };
        if in_step && !lacking.is_empty() {
            check.lost_paths = lacking.iter().map(|member| member.path.clone()).collect();
            check.loss = Some(format!("lost on the node: {}", names(lacking)));
        } else if !changed.is_empty() {
            check.out_of_step = Some(format!(
                "changed at the source: {}; `holdfast adopt` retires them once all mirrors are up \
                 to date",
                names(changed)
            ));
        } else if !lacking.is_empty() {
            check.out_of_step = Some(format!(
                "the mirror has not caught up: it lacks {}",
                names(lacking)
            ));
        }
        check
    };
    Ok(tokio::task::spawn_blocking(compare_with_the_source)
        .await
        .unwrap_or_default())
}
