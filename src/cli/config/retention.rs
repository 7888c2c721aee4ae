//! The retention flags, which are also the keys of a profile's `retention` table.

use clap::Args;
use jiff::Span;
use seqbak::internal::{Clock, GroupBy, Period, Policy, TagSet, parse_calendar_span};
use serde::Deserialize;

use super::deserialize;
use crate::cli::values::{parse_clock, parse_count, parse_group_by};

#[derive(Args, Clone, Default, Deserialize)]
#[command(next_help_heading = "Retention policy")]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PolicyArgs {
    /// Keep the newest N snapshots; here and below N may be `unlimited`
    #[arg(short = 'l', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_last: Option<u64>,
    /// Keep the newest snapshot of each of the last N hours that have one
    #[arg(short = 'H', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_hourly: Option<u64>,
    /// The same for days
    #[arg(short = 'd', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_daily: Option<u64>,
    /// The same for weeks, which start on Monday
    #[arg(short = 'w', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_weekly: Option<u64>,
    /// The same for months
    #[arg(short = 'm', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_monthly: Option<u64>,
    /// The same for years
    #[arg(short = 'y', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "deserialize::count")]
    keep_yearly: Option<u64>,
    /// Keep all within this span before the newest snapshot, such as 2w or 1y6m (m is months)
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within: Option<Span>,
    /// Keep the newest of each hour within this span
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within_hourly: Option<Span>,
    /// The same for days
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within_daily: Option<Span>,
    /// The same for weeks
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within_weekly: Option<Span>,
    /// The same for months
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within_monthly: Option<Span>,
    /// The same for years
    #[arg(long, value_name = "SPAN", value_parser = parse_calendar_span)]
    #[serde(deserialize_with = "deserialize::span")]
    keep_within_yearly: Option<Span>,
    /// Keep snapshots with all these tags; repeat for alternatives
    #[arg(long, value_name = "TAG[,TAG]")]
    #[serde(deserialize_with = "deserialize::list")]
    keep_tag: Vec<String>,
    /// Apply the policy to each group of equal host, paths or tags; '' makes one group [default: host,paths]
    #[arg(short, long, value_name = "FIELDS", value_parser = parse_group_by)]
    #[serde(deserialize_with = "deserialize::group_by")]
    pub group_by: Option<GroupBy>,
    /// Date snapshots by their own `snapshot` time, or by their arrival in the `store` [default: store in an append-only repository]
    #[arg(long, value_name = "snapshot|store", value_parser = parse_clock)]
    #[serde(deserialize_with = "deserialize::clock")]
    pub clock: Option<Clock>,
}

fn by_period<T>(values: [Option<T>; 6]) -> Vec<(Period, T)> {
    let periods = [
        Period::Last,
        Period::Hourly,
        Period::Daily,
        Period::Weekly,
        Period::Monthly,
        Period::Yearly,
    ];
    periods.into_iter().zip(values).filter_map(|(period, value)| Some((period, value?))).collect()
}

impl PolicyArgs {
    pub fn policy(&self) -> Policy {
        Policy {
            counts: by_period([
                self.keep_last,
                self.keep_hourly,
                self.keep_daily,
                self.keep_weekly,
                self.keep_monthly,
                self.keep_yearly,
            ]),
            within: by_period([
                self.keep_within,
                self.keep_within_hourly,
                self.keep_within_daily,
                self.keep_within_weekly,
                self.keep_within_monthly,
                self.keep_within_yearly,
            ]),
            tags: self.keep_tag.iter().map(|tags| TagSet::parse(tags)).collect(),
        }
    }
}
