//! An event as a message for Slack and Mattermost.

use repoyard_base::text::shorten;
use serde_json::Value;

const COMMITS_SHOWN: usize = 5;

/// Users' text must neither make a link nor call anybody.
fn plain(value: &Value) -> String {
    let text = shorten(value.as_str().unwrap_or_default().lines().next().unwrap_or_default(), 200);
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('@', "@\u{200b}").replace("](", "]\u{200b}(")
}

fn link(url: &Value, label: &str) -> String {
    format!("<{}|{label}>", url.as_str().unwrap_or_default())
}

/// `facts` is the body that the format `json` would have.
pub fn text(facts: &Value) -> String {
    let repository = &facts["repository"];
    let place = if repository.is_null() {
        "The site".to_owned()
    } else {
        link(&repository["html_url"], &plain(&repository["full_name"]))
    };
    let because = |error: &Value| if error.is_null() { String::new() } else { format!(": {}", plain(error)) };
    let job = &facts["job"];
    let news = match facts["event"].as_str() {
        Some("push") => push(facts),
        Some("job") => format!("the job {} {}{}", plain(&job["method"]), plain(&job["state"]), because(&job["error"])),
        Some("mirror") if facts["action"] == "failing" => {
            format!("the {} mirror is failing{}", plain(&facts["direction"]), because(&facts["error"]))
        }
        Some("mirror") => format!("the {} mirror works again", plain(&facts["direction"])),
        _ if facts["former_name"].is_null() => plain(&facts["action"]),
        _ => format!("renamed from {}", plain(&facts["former_name"])),
    };
    format!("{place}: {news}")
}

fn push(facts: &Value) -> String {
    let who = if facts["pulled"] == true { "a pull".to_owned() } else { plain(&facts["pusher"]["name"]) };
    let name = plain(&facts["ref"]).splitn(3, '/').last().unwrap_or_default().to_owned();
    let deed = ["deleted", "created", "forced"].into_iter().find(|deed| facts[deed] == true).unwrap_or("updated");
    let commits = facts["commits"].as_array().map(Vec::as_slice).unwrap_or_default();
    let line = |commit: &Value| {
        let short = plain(&commit["id"]).chars().take(12).collect::<String>();
        format!(
            "\n{} {} ({})",
            link(&commit["url"], &short),
            plain(&commit["message"]),
            plain(&commit["author"]["name"])
        )
    };
    let lines: String = commits.iter().rev().take(COMMITS_SHOWN).map(line).collect();
    let more = facts["total_commits"].as_u64().unwrap_or(0).saturating_sub(COMMITS_SHOWN as u64);
    format!("{who} {deed} {name}{lines}{}", if more > 0 { format!("\nand {more} more") } else { String::new() })
}
