use chrono::{DateTime, NaiveDateTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

/// The instant at which clocks in `zone` show `local`.
///
/// As in Java: a time that occurs twice is the earlier one, and a time that clocks skip moves
/// forward by the gap.
pub fn instant_in(zone: Tz, local: NaiveDateTime) -> Option<DateTime<Utc>> {
    if zone == Tz::UTC {
        return Some(local.and_utc());
    }
    if let Some(instant) = zone.from_local_datetime(&local).earliest() {
        return Some(instant.to_utc());
    }
    let before = zone
        .offset_from_utc_datetime(&local.checked_sub_signed(TimeDelta::days(1))?)
        .fix();
    Some(local.checked_sub_offset(before)?.and_utc())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_move_forward_and_overlaps_take_the_earlier() {
        let at = |local: &str| {
            instant_in(Tz::Europe__Berlin, local.parse().unwrap())
                .unwrap()
                .to_rfc3339()
        };
        assert_eq!(at("2024-03-31T02:30:00"), "2024-03-31T01:30:00+00:00");
        assert_eq!(at("2024-10-27T02:30:00"), "2024-10-27T00:30:00+00:00");
    }
}
