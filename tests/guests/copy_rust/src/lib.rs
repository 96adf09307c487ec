//! The conformance component: `copies` of each row, the price a cent higher and the time a microsecond later.

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
struct Copy {
    columns: Vec<String>,
}

impl Transformation for Copy {
    fn plan(&self, _: &[Input]) -> Result<Plan> {
        let plan = Plan::rows()
            .reads("copies", "long")
            .reads("price", "decimal(38,2)")
            .reads("at", "timestamp");
        let plan = plan
            .makes("dearer", "decimal(38,2)")
            .makes("later", "timestamp");
        Ok(self.columns.iter().fold(plan, |plan, name| {
            plan.reads_any(name).makes_like(format!("new_{name}"), name)
        }))
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let mut parents = Vec::new();
        for (row, copies) in batch
            .column(0)
            .as_primitive::<Int64Type>()
            .iter()
            .enumerate()
        {
            out.at_row(row);
            match copies.unwrap_or(1) {
                ..0 => out.reject(row, "fewer than none"),
                13 => panic!("unlucky"),
                14 => return Err(Error::new("too many")),
                copies => parents.extend(vec![row as u32; copies as usize]),
            }
        }
        let rows =
            arrow_select::take::take_record_batch(batch, &UInt32Array::from(parents.clone()))?;
        let dearer: Decimal128Array = rows
            .column(1)
            .as_primitive::<Decimal128Type>()
            .unary(|price| price + 1);
        let later: TimestampMicrosecondArray = rows
            .column(2)
            .as_primitive::<TimestampMicrosecondType>()
            .unary(|at| at + 1);
        let made: [ArrayRef; 2] = [
            Arc::new(dearer.with_precision_and_scale(38, 2)?),
            Arc::new(later.with_timezone("UTC")),
        ];
        out.emit_rows([&made, &rows.columns()[3..]].concat(), &parents)
    }
}

export_transformation!(Copy);
