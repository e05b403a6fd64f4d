//! Which jobs a worker can run, given the state of its own machine.

use repoyard_base::{Result, Vcs};

use super::Job;
use crate::Yard;

const SYSTEMS: [Vcs; 2] = [Vcs::Git, Vcs::Hg];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fitness {
    /// Why it can run no job at all.
    unfit: Option<String>,
    /// The programs that do not work, and why.
    lacks: Vec<(Vcs, String)>,
}

impl Fitness {
    /// Looks for every program, and also runs the `suspects`. Mercurial takes too much memory to be started for nothing.
    pub async fn examine(yard: &Yard, suspects: &[Vcs]) -> Self {
        let basics = yard.storage.check_writable().await.and(yard.db.require_known_schema());
        let mut lacks = Vec::new();
        for vcs in SYSTEMS {
            let works = match suspects.contains(&vcs) {
                true => yard.tools.try_out(vcs).await.map(drop),
                false => yard.tools.require(vcs).await.map(drop),
            };
            lacks.extend(works.err().map(|error| (vcs, error.to_string())));
        }
        Self { unfit: basics.err().map(|error| error.to_string()), lacks }
    }

    /// Examines the worker for what the job needs. Also returns whether that is all in order.
    pub async fn examine_for(&self, yard: &Yard, job: &Job) -> Result<(Self, bool)> {
        let needed: Vec<Vcs> = match yard.kinds.find(&job.method).is_some_and(|kind| kind.runs_a_program) {
            true => yard.session().all("SELECT vcs FROM repos WHERE id = $1", params![job.repo_id]).await?,
            false => Vec::new(),
        };
        let now = Self::examine(yard, &[self.lacking(), needed.clone()].concat()).await;
        let has_it = needed.iter().all(|vcs| now.takes().contains(vcs)) && now.unfit.is_none();
        Ok((now, has_it))
    }

    pub fn lacking(&self) -> Vec<Vcs> {
        self.lacks.iter().map(|(vcs, _)| *vcs).collect()
    }

    /// The systems whose jobs it takes.
    pub(super) fn takes(&self) -> Vec<Vcs> {
        SYSTEMS.into_iter().filter(|vcs| self.unfit.is_none() && !self.lacking().contains(vcs)).collect()
    }

    /// Everything that is amiss, needed or not.
    pub fn faults(&self) -> Option<String> {
        let faults: Vec<_> = self.unfit.iter().chain(self.lacks.iter().map(|(_, cause)| cause)).cloned().collect();
        (!faults.is_empty()).then(|| faults.join("; "))
    }

    /// What the operator has to mend. A program that no repository needs is not missed.
    pub async fn problem(&self, yard: &Yard) -> Result<Option<String>> {
        let mut problems = Vec::from_iter(self.unfit.clone());
        for (vcs, cause) in &self.lacks {
            let in_use = "SELECT 1 FROM repos WHERE vcs = $1 AND name_key IS NOT NULL";
            if yard.session().exists(in_use, params![vcs]).await? {
                problems.push(cause.clone());
            }
        }
        Ok((!problems.is_empty()).then(|| problems.join("; ")))
    }

    /// A condition for the jobs `j` that it can run at the time `$1`. `None` if it can run none.
    pub(super) fn job_condition(&self, yard: &Yard) -> Option<String> {
        if self.unfit.is_some() {
            return None;
        }
        let kinds = yard.kinds.known.iter();
        let is_known = format!("j.method IN ({})", quoted(kinds.clone().map(|kind| kind.method)));
        if self.lacks.is_empty() {
            return Some(is_known);
        }
        let need_none = quoted(kinds.filter(|kind| !kind.runs_a_program).map(|kind| kind.method));
        let lacking = quoted(self.lacks.iter().map(|(vcs, _)| vcs.as_str()));
        // A job on the whole root passes over what it cannot read, so it is better left to a worker that has everything.
        Some(format!(
            "{is_known} AND (j.method IN ({need_none}) OR (SELECT vcs FROM repos WHERE id = j.repo_id) NOT IN ({lacking}) \
             OR (j.repo_id = 0 AND NOT EXISTS (SELECT 1 FROM workers WHERE alive_until > $1 AND takes = 'git hg')))"
        ))
    }
}

/// For constants only.
fn quoted(words: impl Iterator<Item = &'static str>) -> String {
    words.map(|word| format!("'{word}'")).collect::<Vec<_>>().join(", ")
}
