//! `repoyard jobs`, and following a job to its end.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::output::Output;
use super::{Connection, Flavour, Format, Reply, Target};
use crate::terminal::{one_line, print};

/// A job outlives a restart of the server, so its follower waits this long for one.
const LONGEST_OUTAGE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct JobsArguments {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List jobs, newest first (the default)
    List(Filter),
    /// Follow a job until it ends, then print its result
    Watch { job_id: String },
    /// Cancel a queued or running job
    Cancel { job_id: String },
    /// Queue a failed or cancelled job again
    Retry { job_id: String },
}

#[derive(Args, Default)]
struct Filter {
    /// queued, running, succeeded, failed or cancelled
    #[arg(long)]
    state: Option<String>,
    /// A repository's name or id
    #[arg(long)]
    repo: Option<String>,
    /// Such as pull
    #[arg(long)]
    method: Option<String>,
    /// How many to list [default: 100]
    #[arg(long)]
    limit: Option<u32>,
}

pub fn jobs(given: JobsArguments, config: Option<PathBuf>) -> Result<ExitCode> {
    let connection = given.target.connect(config.as_deref(), Flavour::Repoyard)?;
    let format = given.target.format;
    let (method, arguments) = match given.action.unwrap_or(Action::List(Filter::default())) {
        Action::Watch { job_id } => {
            return Output { flavour: Flavour::Repoyard, format, connection: &connection }
                .show(&follow(&connection, &job_id)?);
        }
        Action::List(Filter { state, repo, method, limit }) => {
            ("get_jobs", json!({"state": state, "repoid": repo, "method": method, "limit": limit}))
        }
        Action::Cancel { job_id } => ("cancel_job", json!({"jobid": job_id})),
        Action::Retry { job_id } => ("retry_job", json!({"jobid": job_id})),
    };
    let result = connection.call(method, arguments)?.into_result()?;
    print(&match result.as_array() {
        _ if format == Format::Json => format!("{result}\n"),
        Some(jobs) => table(jobs),
        None => format!("{}\n", text(&result["msg"])),
    })
}

fn text(value: &Value) -> String {
    one_line(value.as_str().unwrap_or("-"))
}

fn table(jobs: &[Value]) -> String {
    let fields = ["job_id", "state", "method", "repo", "user", "created_on", "error"];
    let row = |job: &Value| {
        fields.map(|field| text(&job[field]).chars().take(if field == "created_on" { 19 } else { 100 }).collect())
    };
    let rows: Vec<[String; 7]> = [fields.map(str::to_uppercase)].into_iter().chain(jobs.iter().map(row)).collect();
    let widths: [usize; 7] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; 7]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>().trim_end().to_owned()
            + "\n"
    };
    rows.iter().map(line).collect()
}

/// Returns what the call would have answered with `wait`. The bar is drawn only on a terminal.
pub(super) fn follow(connection: &Connection, job_id: &str) -> Result<Reply> {
    let bar = ProgressBar::new(100)
        .with_style(ProgressStyle::with_template("{spinner} {prefix} {bar:30} {percent:>3}% {wide_msg}")?);
    bar.set_prefix(format!("job {job_id}"));
    bar.enable_steady_tick(Duration::from_millis(120));
    let mut last_heard: Option<Instant> = None;
    let job = loop {
        let asked =
            connection.call("get_job", json!({"jobid": job_id, "wait": if bar.is_hidden() { 20.0 } else { 0.25 }}));
        let is_outage = asked.as_ref().ok().is_none_or(|reply| reply.0["error_code"] == "unavailable");
        if is_outage && last_heard.is_some_and(|heard| heard.elapsed() < LONGEST_OUTAGE) {
            bar.set_message("waiting for the server");
            std::thread::sleep(Duration::from_secs(1));
            continue;
        }
        let job = asked.and_then(Reply::into_result).inspect_err(|_| bar.finish_and_clear())?;
        if job["state"] != "queued" && job["state"] != "running" {
            break job;
        }
        last_heard = Some(Instant::now());
        bar.set_position(job["progress"]["percent"].as_u64().unwrap_or(0));
        bar.set_message(text(&job["progress"]["phase"]));
    };
    bar.finish_and_clear();
    Ok(Reply(json!({"id": connection.id, "result": job["result"], "error": job["error"]})))
}
