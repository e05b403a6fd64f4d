//! SSH keys.

use repoyard_domain::accounts::ssh_keys;

use super::prelude::*;

pub fn methods() -> Vec<Method> {
    vec![
        Method::change("add_ssh_key", add_ssh_key).open_to(Users::Themselves, InDialects::All),
        Method::read("get_ssh_keys", get_ssh_keys).open_to(Users::Themselves, InDialects::All),
        Method::change("remove_ssh_key", remove_ssh_key).open_to(Users::Themselves, InDialects::All),
    ]
}

#[derive(Serialize, JsonSchema)]
struct SshKey {
    key_id: i64,
    /// As `ssh-keygen -l` prints it.
    fingerprint: String,
    /// Without its comment.
    key: String,
    description: String,
    created_on: Date,
}

impl From<ssh_keys::SshKey> for SshKey {
    fn from(ssh_keys::SshKey { id, fingerprint, public_key, description, created_at }: ssh_keys::SshKey) -> Self {
        Self { key_id: id, fingerprint, key: public_key, description, created_on: Date(created_at) }
    }
}

/// Adds a public key, with which its holder clones and pushes as the user.
#[derive(Deserialize, JsonSchema)]
struct AddSshKey {
    /// The content of a `.pub` file.
    key: String,
    /// The default is the caller.
    userid: Option<Id>,
    /// The default is the key's comment.
    description: Option<String>,
}

async fn add_ssh_key(call: &mut Call, args: AddSshKey) -> Outcome<Change<SshKey>> {
    let user = call.own_user(&args.userid).await?;
    let key = ssh_keys::add(&mut call.session, &call.actor, &user, &args.key, args.description).await?;
    Ok(Change::to_site(key.into()))
}

/// Lists a user's SSH keys.
#[derive(Deserialize, JsonSchema)]
struct GetSshKeys {
    /// The default is the caller.
    userid: Option<Id>,
}

async fn get_ssh_keys(call: &mut Call, args: GetSshKeys) -> Outcome<Vec<SshKey>> {
    let user = call.own_user(&args.userid).await?;
    Ok(ssh_keys::list(&mut call.session, user.id).await?.into_iter().map(SshKey::from).collect())
}

/// Removes an SSH key. It lets nobody in from the next connection on.
#[derive(Deserialize, JsonSchema)]
struct RemoveSshKey {
    /// The `key_id` from `get_ssh_keys`.
    key_id: i64,
    /// The default is the caller.
    userid: Option<Id>,
}

async fn remove_ssh_key(call: &mut Call, args: RemoveSshKey) -> Outcome<Change<Done>> {
    let user = call.own_user(&args.userid).await?;
    ssh_keys::remove(&mut call.session, &user, args.key_id).await?;
    Ok(Change::to_site(Done::new(format!("Removed SSH key {} of `{}`", args.key_id, user.name))))
}
