//! What is wrong with the installation, as far as can be told at once. `doctor` looks deeper.

use repoyard_base::Result;

use super::age;
use crate::Yard;
use crate::jobs::overview::Overview;

/// A sentence for each.
pub async fn list(yard: &Yard, queue: &Overview) -> Vec<String> {
    let (database, redis, root) = tokio::join!(yard.db.check(), yard.queue.check(), yard.storage.check_writable());
    let consequences = ["Changes fail", "Jobs start late", "Repositories cannot be changed"];
    let describe = |(check, consequence): (Result<()>, _)| Some(format!("{consequence}: {}.", check.err()?));
    let mut found: Vec<_> = [database, redis, root].into_iter().zip(consequences).filter_map(describe).collect();
    if queue.sick_workers > 0 {
        let Overview { sick_workers, workers, .. } = queue;
        found.push(format!(
            "Workers that leave jobs to others: {sick_workers} of {workers}. The Operations page says why."
        ));
    }
    if age::is_older_than_root(&mut yard.session()).await.unwrap_or(false) {
        found.push(format!("Take care: {}. {}", age::WARNING, age::REMEDY));
    }
    found
}
