//! Webhooks and their deliveries.

use repoyard_domain::events::Kind;
use repoyard_domain::hooks::deliveries;
use repoyard_domain::hooks::webhooks::{self, Format, NewWebhook, Place};

use super::prelude::*;
use crate::rpc::arguments::Words;

pub fn methods() -> Vec<Method> {
    let admins = Users::Any("the admins of the webhook's repository or group");
    vec![
        Method::change("create_webhook", create_webhook).open_to(admins, InDialects::All).begins_its_own_transaction(),
        Method::read("get_webhooks", get_webhooks).open_to(admins, InDialects::All),
        Method::change("delete_webhook", delete_webhook).open_to(admins, InDialects::All),
        Method::read("get_webhook_deliveries", get_deliveries).open_to(admins, InDialects::All),
        Method::change("resend_webhook_delivery", resend_delivery).open_to(admins, InDialects::All),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Webhook {
    webhook_id: i64,
    /// Only its server, since the rest is often secret.
    url: String,
    events: Vec<String>,
    format: &'static str,
    /// With neither this nor `repo_group`, it is for the whole site.
    repo: Option<String>,
    repo_group: Option<String>,
    /// It tells only what this user may read.
    owner: String,
    /// False once the receiver has answered 410, until a delivery is sent again.
    active: bool,
    created_on: Date,
}

impl From<webhooks::Webhook> for Webhook {
    fn from(hook: webhooks::Webhook) -> Self {
        let webhooks::Webhook { id, url, events, format, repo, group, owner, is_active, created_at, .. } = hook;
        Self {
            webhook_id: id,
            url,
            events,
            format: format.as_str(),
            repo,
            repo_group: group,
            owner,
            active: is_active,
            created_on: Date(created_at),
        }
    }
}

fn changed<R>(hook: &webhooks::Webhook, result: R) -> Change<R> {
    match (hook.place(), &hook.repo) {
        (Place::Repo(id), Some(name)) => Change::to_repo((id, name), result),
        _ => Change::to_site(result),
    }
}

/// Lists the webhooks of a repository, of a group or of the whole site.
#[derive(Deserialize, JsonSchema)]
struct Whose {
    /// With neither this nor `repogroupid`, the whole site is meant.
    repoid: Option<Id>,
    /// Everything in the group, at any depth.
    repogroupid: Option<Id>,
}

impl Whose {
    async fn place(&self, call: &mut Call) -> Outcome<Place> {
        let place = match (&self.repoid, &self.repogroupid) {
            (None, None) => Place::Site,
            (Some(repo), None) => Place::Repo(call.repo(repo).await?.id),
            (None, Some(group)) => Place::Group(call.repo_group(group).await?.id),
            _ => return Err(Error::invalid("repogroupid", "give either it or `repoid`").into()),
        };
        place.require_admin(&mut call.session, &call.actor).await?;
        Ok(place)
    }
}

/// Has events sent to an address.
#[derive(Deserialize, JsonSchema)]
struct CreateWebhook {
    /// An `http` or `https` address.
    url: String,
    /// Any of `push`, `job`, `mirror` and `repo`, as a list or with commas.
    events: Words,
    #[serde(flatten)]
    whose: Whose,
    /// `json`, which is the default, `jenkins` or `chat`.
    format: Option<String>,
}

/// Every field of a Webhook, and these.
#[derive(Serialize, JsonSchema)]
struct NewHook {
    #[serde(flatten)]
    done: Done,
    #[serde(flatten)]
    #[schemars(skip)]
    webhook: Webhook,
    /// What deliveries are signed with. It is shown only this once.
    secret: String,
}

async fn create_webhook(call: &mut Call, args: CreateWebhook) -> Outcome<Change<NewHook>> {
    let place = args.whose.place(call).await?;
    let new = NewWebhook {
        place,
        events: args.events.iter().map(|word| Kind::parse("events", word)).collect::<Result<_, _>>()?,
        format: args
            .format
            .filter(|word| !word.trim().is_empty())
            .map_or(Ok(Format::Json), |word| Format::parse("format", &word))?,
        url: webhooks::vet_url(&call.app.yard, &args.url).await?,
        site_url: &call.client.base_url,
    };
    let (hook, secret) = webhooks::create(&mut call.session, &call.actor, new).await?;
    let done = Done::new(format!("Created webhook {}", hook.id));
    Ok(changed(&hook, NewHook { done, webhook: hook.clone().into(), secret: secret.expose().to_owned() }))
}

async fn get_webhooks(call: &mut Call, args: Whose) -> Outcome<Vec<Webhook>> {
    let place = args.place(call).await?;
    Ok(webhooks::list(&mut call.session, &call.actor, place).await?.into_iter().map(Webhook::from).collect())
}

/// Deletes a webhook with its deliveries.
#[derive(Deserialize, JsonSchema)]
struct DeleteWebhook {
    webhook_id: i64,
}

async fn delete_webhook(call: &mut Call, args: DeleteWebhook) -> Outcome<Change<Done>> {
    let hook = webhooks::get(&mut call.session, &call.actor, args.webhook_id).await?;
    webhooks::delete(&mut call.session, &hook).await?;
    Ok(changed(&hook, Done::new(format!("Deleted webhook {}", hook.id))))
}

/// Lists a webhook's deliveries, newest first. They are kept for `job_retention`.
#[derive(Deserialize, JsonSchema)]
struct GetDeliveries {
    webhook_id: i64,
    /// The default is 20.
    #[schemars(range(min = 1, max = 200))]
    limit: Option<u32>,
    /// For the next page, the `delivery_id` of the last of this one.
    before: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
struct Delivery {
    delivery_id: i64,
    /// Its header `webhook-id`.
    message_id: String,
    event: &'static str,
    /// `pending`, `delivered` or `failed`.
    state: &'static str,
    /// Null until the first attempt.
    body: Option<String>,
    attempts: i64,
    /// The HTTP status of the last attempt, if it got one.
    status: Option<i64>,
    /// The start of the last answer, or why there was none.
    reply: Option<String>,
    created_on: Date,
    attempted_on: Option<Date>,
    next_attempt_on: Option<Date>,
}

async fn get_deliveries(call: &mut Call, args: GetDeliveries) -> Outcome<Vec<Delivery>> {
    let hook = webhooks::get(&mut call.session, &call.actor, args.webhook_id).await?;
    let found = deliveries::list(&mut call.session, &call.actor, &hook, args.before, args.limit.unwrap_or(20)).await?;
    let show = |delivery: deliveries::Delivery| Delivery {
        delivery_id: delivery.id,
        message_id: delivery.message_id(&call.app.yard),
        event: delivery.kind.as_str(),
        state: delivery.state(),
        attempts: delivery.attempts,
        status: delivery.status,
        created_on: Date(delivery.created_at),
        attempted_on: delivery.attempted_at.map(Date),
        next_attempt_on: delivery.due_at.map(Date),
        body: delivery.body,
        reply: delivery.reply,
    };
    Ok(found.into_iter().map(show).collect())
}

/// Sends a delivery again, with the same id and body.
#[derive(Deserialize, JsonSchema)]
struct ResendDelivery {
    webhook_id: i64,
    delivery_id: i64,
}

async fn resend_delivery(call: &mut Call, args: ResendDelivery) -> Outcome<Change<Done>> {
    let hook = webhooks::get(&mut call.session, &call.actor, args.webhook_id).await?;
    deliveries::resend(&mut call.session, &call.actor, &hook, args.delivery_id).await?;
    Ok(changed(&hook, Done::new(format!("Delivery {} will be sent again", args.delivery_id))))
}
