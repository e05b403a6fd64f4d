//! Keys, e-mail addresses, IP ranges and passwords.

use std::net::IpAddr;

use repoyard_base::addresses::parse_range;
use repoyard_base::clock::Time;
use repoyard_base::ids::KeyId;
use repoyard_domain::accounts::expiry::Expiry;
use repoyard_domain::accounts::passwords::PasswordHash;
use repoyard_domain::accounts::users::{self, Profile};
use repoyard_domain::accounts::{auth, emails, ip_ranges, keys};

use super::prelude::*;
use crate::http::Problem;

pub fn methods() -> Vec<Method> {
    vec![
        Method::read("get_api_keys", get_api_keys).open_to(Users::Themselves, InDialects::All),
        Method::change("create_api_key", create_api_key).open_to(Users::Themselves, InDialects::All),
        Method::change("revoke_api_key", revoke_api_key).open_to(Users::Themselves, InDialects::All),
        Method::change("reset_api_key", reset_api_key).open_to(Users::Themselves, InDialects::All),
        Method::change("change_password", change_password)
            .open_to(Users::Any("any user, for themselves"), InDialects::All)
            .begins_its_own_transaction(),
        Method::change("add_user_email", add_user_email).open_to(Users::Themselves, InDialects::All),
        Method::change("remove_user_email", remove_user_email).open_to(Users::Themselves, InDialects::All),
        Method::read("get_ip", get_ip),
        Method::change("add_user_ip", add_user_ip),
        Method::change("remove_user_ip", remove_user_ip),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct Whose {
    /// The default is the caller.
    userid: Option<Id>,
}

#[derive(Serialize, JsonSchema)]
struct ApiKey {
    key_id: i64,
    api_key: String,
    /// The main key is the one that `get_user` shows. It can be reset but not revoked.
    main: bool,
    description: String,
    created_on: Date,
    expires_on: Option<Date>,
    expired: bool,
}

impl ApiKey {
    fn new(call: &Call, key: keys::ApiKey) -> Outcome<Self> {
        let api_key = key.secret(&call.app.yard.vault)?.expose().to_owned();
        let expired = key.is_expired();
        let created_on = Date(key.created_at);
        let expires_on = key.expires_at.map(Date);
        Ok(Self {
            key_id: key.id.0,
            api_key,
            main: key.main,
            description: key.description,
            created_on,
            expires_on,
            expired,
        })
    }
}

/// Lists a user's API keys, the main one first. A key that expires sees only itself.
#[derive(Deserialize, JsonSchema)]
struct GetApiKeys {
    #[serde(flatten)]
    whose: Whose,
}

async fn get_api_keys(call: &mut Call, args: GetApiKeys) -> Outcome<Vec<ApiKey>> {
    let user = call.own_user(&args.whose.userid).await?;
    keys::list(&mut call.session, &call.actor, user.id).await?.into_iter().map(|key| ApiKey::new(call, key)).collect()
}

/// Adds an API key. It has all of its user's rights.
#[derive(Deserialize, JsonSchema)]
struct CreateApiKey {
    #[serde(flatten)]
    whose: Whose,
    description: Option<String>,
    /// A date like `2030-01-31` or `20300131`, ten digits of seconds since 1970, fewer of seconds from now, or a length like `30d`. The default is never, or the end of the calling key.
    expires: Option<String>,
}

async fn create_api_key(call: &mut Call, args: CreateApiKey) -> Outcome<Change<ApiKey>> {
    let user = call.own_user(&args.whose.userid).await?;
    let expires = args.expires.filter(|text| !text.trim().is_empty());
    let expires = expires.map(|text| Expiry::parse(&text, Time::now())).transpose()?;
    let key = keys::create(&mut call.session, &call.actor, &user, args.description, expires).await?;
    Ok(Change::to_site(ApiKey::new(call, key)?))
}

/// Revokes an API key, and ends the sign-ins that were made with it.
#[derive(Deserialize, JsonSchema)]
struct RevokeApiKey {
    /// The `key_id` from `get_api_keys`.
    key_id: i64,
    #[serde(flatten)]
    whose: Whose,
}

async fn revoke_api_key(call: &mut Call, args: RevokeApiKey) -> Outcome<Change<Done>> {
    let user = call.own_user(&args.whose.userid).await?;
    keys::revoke(&mut call.session, &user, KeyId(args.key_id)).await?;
    Ok(Change::to_site(Done::new(format!("Revoked API key {} of `{}`", args.key_id, user.name))))
}

/// Replaces a user's main API key. The old one stops working at once.
#[derive(Deserialize, JsonSchema)]
struct ResetApiKey {
    #[serde(flatten)]
    whose: Whose,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct NewKey {
    #[serde(flatten)]
    done: Done,
    api_key: String,
}

async fn reset_api_key(call: &mut Call, args: ResetApiKey) -> Outcome<Change<NewKey>> {
    let user = call.own_user(&args.whose.userid).await?;
    let api_key = keys::reset_main(&mut call.session, &call.actor, &user).await?.expose().to_owned();
    Ok(Change::to_site(NewKey { done: Done::new(format!("Reset the main API key of `{}`", user.name)), api_key }))
}

/// Sets the caller's own password, and ends their sign-ins.
#[derive(Deserialize, JsonSchema)]
struct ChangePassword {
    new_password: String,
    /// Needed if the caller has a password.
    current_password: Option<String>,
}

async fn change_password(call: &mut Call, args: ChangePassword) -> Outcome<Change<Done>> {
    let user = call.own_user(&None).await?;
    if user.signs_in_by_directory(&call.app.yard.settings) {
        return Err(Error::Conflict("your password is the directory's; change it there".to_owned()).into());
    }
    if user.has_password() {
        let current = args.current_password.unwrap_or_default();
        let ip = call.actor.ip.unwrap_or(IpAddr::from([0; 4]));
        call.app.authenticator.check_password(&user, &current, ip).await?.map_err(|refusal| match refusal {
            auth::Refusal::Invalid => Error::invalid("current_password", "it is wrong"),
            refusal => Error::Limit(Problem::from(refusal).message),
        })?;
    } else {
        call.actor.require_lasting_credential("set a first password")?;
    }
    let password = Some(PasswordHash::new("new_password", &args.new_password).await?);
    users::update(&mut call.session, &user, Profile { password, ..Profile::default() }).await?;
    Ok(Change::to_site(Done::new(format!("Changed the password of `{}`", user.name))))
}

/// Gives a user another e-mail address. Only one that an admin gives is kept from other users.
#[derive(Deserialize, JsonSchema)]
struct AddEmail {
    email: String,
    #[serde(flatten)]
    whose: Whose,
}

/// Removes one of a user's additional e-mail addresses.
#[derive(Deserialize, JsonSchema)]
struct RemoveEmail {
    #[serde(flatten)]
    which: AddEmail,
}

async fn add_user_email(call: &mut Call, args: AddEmail) -> Outcome<Change<Done>> {
    let user = call.own_user(&args.whose.userid).await?;
    let address = emails::add(&mut call.session, &call.actor, &user, &args.email).await?;
    Ok(Change::to_site(Done::new(format!("Added email `{address}` to `{}`", user.name))))
}

async fn remove_user_email(call: &mut Call, RemoveEmail { which }: RemoveEmail) -> Outcome<Change<Done>> {
    let user = call.own_user(&which.whose.userid).await?;
    emails::remove(&mut call.session, &user, &which.email).await?;
    Ok(Change::to_site(Done::new(format!("Removed email `{}` from `{}`", which.email.trim(), user.name))))
}

/// Shows the caller's address as the server sees it, and a user's allowed IP ranges.
#[derive(Deserialize, JsonSchema)]
struct GetIp {
    #[serde(flatten)]
    whose: Whose,
}

#[derive(Serialize, JsonSchema)]
struct Addresses {
    ip_addr_server: Option<IpAddr>,
    /// The same, under Kallithea's name for it.
    server_ip_addr: Option<IpAddr>,
    user_ips: Vec<IpRange>,
}

#[derive(Serialize, JsonSchema)]
struct IpRange {
    ip_addr: String,
    /// The first and the last address.
    ip_range: [IpAddr; 2],
}

async fn get_ip(call: &mut Call, args: GetIp) -> Outcome<Addresses> {
    let user = call.own_user(&args.whose.userid).await?;
    let ranges = user.ip_ranges.iter().filter_map(|range| parse_range(range).ok());
    let user_ips = ranges
        .map(|range| IpRange { ip_addr: range.to_string(), ip_range: [range.network(), range.broadcast()] })
        .collect();
    Ok(Addresses { ip_addr_server: call.actor.ip, server_ip_addr: call.actor.ip, user_ips })
}

/// Adds an allowed IP range. A user with any can connect only from them, on every route. The ranges of `default` count for everyone.
#[derive(Deserialize, JsonSchema)]
struct AddIp {
    userid: Id,
    /// An address, or a range like `10.0.0.0/8`.
    ip_addr: String,
}

/// Removes an allowed IP range.
#[derive(Deserialize, JsonSchema)]
struct RemoveIp {
    #[serde(flatten)]
    which: AddIp,
}

async fn add_user_ip(call: &mut Call, args: AddIp) -> Outcome<Change<Done>> {
    let user = call.user(&args.userid).await?;
    let range = ip_ranges::add(&mut call.session, &user, &args.ip_addr).await?;
    Ok(Change::to_site(Done::new(format!("Added IP range `{range}` to `{}`", user.name))))
}

async fn remove_user_ip(call: &mut Call, RemoveIp { which }: RemoveIp) -> Outcome<Change<Done>> {
    let user = call.user(&which.userid).await?;
    let range = ip_ranges::remove(&mut call.session, &user, &which.ip_addr).await?;
    Ok(Change::to_site(Done::new(format!("Removed IP range `{range}` from `{}`", user.name))))
}
