//! The locks that users take on repositories.

use repoyard_domain::repos::{Repo, locks};

use super::prelude::*;
use crate::dialect::Dialect;
use crate::rpc::replies::repo::RepoView;

pub fn methods() -> Vec<Method> {
    vec![
        Method::change("lock", lock)
            .open_to(Users::WithRepoLevel(Level::Write), InDialects::AllButRhodecode)
            .begins_its_own_transaction(),
        Method::read("get_locks", get_locks).open_to(Users::Themselves, InDialects::AllButRhodecode),
    ]
}

/// Locks or unlocks a repository, or shows its lock. Overriding someone else's lock takes admin permission on the repository.
#[derive(Deserialize, JsonSchema)]
struct Lock {
    repoid: Id,
    /// The holder. The default is the caller, and only an admin may name someone else.
    userid: Option<Id>,
    /// Leave it out to only show the lock.
    locked: Option<bool>,
}

/// In `rhodecode-1.4`, the result is just the `msg`.
#[derive(Serialize, JsonSchema)]
struct LockState {
    repo: String,
    locked: bool,
    /// Seconds since 1970. When only shown in the dialects named after a server, a quoted date.
    locked_since: Option<Either<f64, String>>,
    locked_by: Option<String>,
    lock_state_changed: bool,
    msg: String,
}

async fn lock(call: &mut Call, args: Lock) -> Outcome<Change<Either<String, LockState>>> {
    let mut repo = call.repo(&args.repoid).await?;
    if args.locked.is_some() {
        call.session.begin_on(repo.id).await?;
        repo = call.repo_again(&repo).await?;
    }
    let user = call.own_user(&args.userid).await?;
    let state = match args.locked {
        None => current(repo.clone(), call.dialect),
        Some(locked) => {
            user.require_real().map_err(|_| Error::invalid("userid", "the user `default` cannot hold a lock"))?;
            let since = locks::set(&mut call.session, &repo, user.id, locked).await?;
            let word = call.dialect.words.false_and_true[usize::from(locked)];
            let msg = format!("User `{}` set lock state for repo `{}` to `{word}`", user.name, repo.name);
            let locked_since = since.map(|time| Either::This(time.seconds()));
            LockState {
                repo: repo.name.clone(),
                locked,
                locked_since,
                locked_by: Some(user.name),
                lock_state_changed: true,
                msg,
            }
        }
    };
    let result = Either::pick(call.dialect.lock_result_is_text, state.msg.clone(), state);
    Ok(if args.locked.is_some() { Change::to_repo(repo.label(), result) } else { Change::none(result) })
}

fn current(repo: Repo, dialect: &Dialect) -> LockState {
    let quoted = repo.locked_at.map(|time| (time, format!("\"{}\"", time.iso())));
    let msg = match repo.lock_holder.as_ref().zip(quoted.as_ref()) {
        Some((holder, (_, date))) => format!("Repo `{}` locked by `{holder}` on `{date}`.", repo.name),
        None => format!("Repo `{}` not locked.", repo.name),
    };
    let locked_since = quoted.map(|(time, date)| Either::pick(dialect.lock_fields_are_plain, time.seconds(), date));
    LockState {
        locked: repo.locked_by.is_some(),
        locked_since,
        locked_by: repo.lock_holder,
        repo: repo.name,
        lock_state_changed: false,
        msg,
    }
}

/// Lists the locked repositories that the caller may read.
#[derive(Deserialize, JsonSchema)]
struct GetLocks {
    /// Only this user's locks. Only an admin may name someone else.
    userid: Option<Id>,
}

async fn get_locks(call: &mut Call, args: GetLocks) -> Outcome<Vec<RepoView>> {
    let holder = call.own_user(&args.userid).await?.id;
    let (session, viewer) = call.replying();
    let locked = locks::list(session, viewer.actor, args.userid.map(|_| holder)).await?;
    Ok(viewer.repos(session, locked).await?)
}
