//! Sums over time, for a chart. Rollups are read in their stored order, so nothing is sorted.

use super::periods::END_OF_TIME;
use super::{Group, Grouping, step_start};
use crate::rollup::{GRAINS, Measure};
use crate::{Error, Filter, LogStore};

impl LogStore {
    /// Returns the sums, with percentiles, of each step of time that had requests.
    pub async fn series(&self, filter: &Filter, step: i64) -> Result<Vec<Group>, Error> {
        let from = filter.from.unwrap_or(0);
        let until = filter.until.unwrap_or(END_OF_TIME);
        let is_aligned = |grain: &i64| step % grain == 0 && from % grain == 0 && until % grain == 0;
        let grain = GRAINS.into_iter().find(is_aligned);
        let Some(grain) = grain.filter(|_| filter.is_rolled_up()) else {
            let grouping = Grouping {
                step: Some(step),
                percentiles: true,
                ..Grouping::default()
            };
            return self.totals(filter, &grouping).await;
        };

        let mut columns = String::from("at_ms AS step_start");
        for measure in Measure::all() {
            let name = measure.name();
            columns += &format!(
                ", CAST({}({name}) AS BIGINT) AS {name}",
                measure.aggregate()
            );
        }
        let mut builder = self.statement();
        let conditions = builder.conditions_without_time(filter);
        let sql = format!(
            "SELECT {columns} FROM penstock_rollups \
             WHERE grain = {grain} AND at_ms >= {from} AND at_ms < {until} AND {conditions} \
             GROUP BY at_ms ORDER BY at_ms"
        );

        // A step may be several grains long.
        let mut steps: Vec<Group> = Vec::new();
        for row in self.query(builder, &sql).await? {
            let mut group = Group::from_row(row);
            group.start = step_start(group.start, step);
            match steps.last_mut() {
                Some(last) if last.start == group.start => last.totals += &group.totals,
                _ => steps.push(group),
            }
        }
        Ok(steps)
    }
}
