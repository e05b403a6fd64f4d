//! Branch rules.

use repoyard_domain::repos::rules::{self, Rule};

use super::prelude::*;

pub fn methods() -> Vec<Method> {
    let admins = Users::WithRepoLevel(Level::Admin);
    vec![
        Method::change("set_branch_rule", set_branch_rule).open_to(admins, InDialects::All),
        Method::read("get_branch_rules", get_branch_rules).open_to(Users::WithRepoLevel(Level::Read), InDialects::All),
        Method::change("delete_branch_rule", delete_branch_rule).open_to(admins, InDialects::All),
    ]
}

#[derive(Deserialize, Serialize, JsonSchema)]
struct BranchRule {
    /// The name of a branch or bookmark, in which `*` stands for any text.
    pattern: String,
    /// Allows forced pushes, a second head, and moving a bookmark backwards or a tag at all.
    #[serde(default)]
    allow_force: bool,
    /// Allows deleting, and closing a Mercurial branch.
    #[serde(default)]
    allow_delete: bool,
    /// Only the repository's admins may push to it.
    #[serde(default)]
    admins_only: bool,
    /// Also covers the tags with such names.
    #[serde(default)]
    tags: bool,
}

/// Protects branches from pushes. It replaces a rule with the same pattern. A push must pass every rule that matches.
#[derive(Deserialize, JsonSchema)]
struct SetBranchRule {
    repoid: Id,
    #[serde(flatten)]
    rule: BranchRule,
}

async fn set_branch_rule(call: &mut Call, args: SetBranchRule) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    let BranchRule { pattern, allow_force, allow_delete, admins_only, tags } = args.rule;
    let rule = Rule {
        pattern: rules::tidy(&pattern)?,
        allows_force: allow_force,
        allows_delete: allow_delete,
        admins_only,
        covers_tags: tags,
    };
    rules::set(&mut call.session, repo.id, &rule).await?;
    Ok(Change::to_repo(repo.label(), Done::new(format!("Set the branch rule `{}`", rule.pattern))))
}

/// Lists a repository's branch rules.
#[derive(Deserialize, JsonSchema)]
struct GetBranchRules {
    repoid: Id,
}

async fn get_branch_rules(call: &mut Call, args: GetBranchRules) -> Outcome<Vec<BranchRule>> {
    let repo = call.repo(&args.repoid).await?;
    let show = |Rule { pattern, allows_force, allows_delete, admins_only, covers_tags }| BranchRule {
        pattern,
        allow_force: allows_force,
        allow_delete: allows_delete,
        admins_only,
        tags: covers_tags,
    };
    Ok(rules::list(&mut call.session, repo.id).await?.into_iter().map(show).collect())
}

/// Deletes a branch rule.
#[derive(Deserialize, JsonSchema)]
struct DeleteBranchRule {
    repoid: Id,
    pattern: String,
}

async fn delete_branch_rule(call: &mut Call, args: DeleteBranchRule) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    let pattern = rules::tidy(&args.pattern)?;
    if !rules::remove(&mut call.session, repo.id, &pattern).await? {
        return Err(Error::not_found("branch rule", pattern).into());
    }
    Ok(Change::to_repo(repo.label(), Done::new(format!("Deleted the branch rule `{pattern}`"))))
}
