//! `GROUP BY a, b WITH ROLLUP` is `GROUP BY ROLLUP (a, b)`. DataFusion drops what follows the list.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{Expr, GroupByExpr, GroupByWithModifier, Select, Spanned};

use crate::diagnostics::error_at;

pub(crate) fn expand_group_modifiers(select: &mut Select) -> Result<()> {
    let place = select.group_by.span().start;
    let (groups, modifiers) = match &mut select.group_by {
        GroupByExpr::Expressions(groups, modifiers) => (groups, std::mem::take(modifiers)),
        GroupByExpr::All(modifiers) if modifiers.is_empty() => return Ok(()),
        GroupByExpr::All(_) => {
            return Err(error_at(
                place,
                "GROUP BY ALL takes no WITH; list the columns",
            ));
        }
    };
    let each_alone = Vec::from_iter(groups.iter().map(|group| vec![group.clone()]));
    let expanded = match &modifiers[..] {
        [] => return Ok(()),
        [GroupByWithModifier::Rollup] => Expr::Rollup(each_alone),
        [GroupByWithModifier::Cube] => Expr::Cube(each_alone),
        [GroupByWithModifier::GroupingSets(sets)] => sets.clone(),
        _ => {
            let advice = "GROUP BY may end in one of WITH ROLLUP, WITH CUBE and GROUPING SETS";
            return Err(error_at(place, advice));
        }
    };
    *groups = vec![expanded];
    Ok(())
}
