use std::sync::Arc;

use airlock_dataflow::{BatchSource, Pushdown, Result, Rows, SortColumn, Workspace, sorted};
use airlock_hocon::Keys;
use airlock_pipeline::Located;
use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::row::{OwnedRow, RowConverter, SortField};

use crate::cluster::Spread;
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Lineage, Step};
use airlock_sql::Formula;

struct Deduplicate {
    schema: SchemaRef,
    keys: Vec<usize>,
    order: Vec<(Formula, SortOptions)>,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let (columns, order_by) = (
        keys.optional("keys", Located::strings),
        keys.optional("order_by", Located::strings),
    );
    let schema = Arc::clone(request.only_input()?);
    let keys = match columns.filter(|columns| !columns.is_empty()) {
        Some(columns) => request.columns(&schema, &columns)?,
        None => (0..schema.fields().len()).collect(),
    };
    let terms = order_by.iter().flatten().map(|sql| {
        request.keep(
            Formula::parse_order(&sql.value, &schema, request.workspace()),
            &sql.origin,
        )
    });
    let order = terms.collect::<Option<Vec<_>>>()?.concat();
    let step = Deduplicate {
        schema,
        keys,
        order,
    };
    request.keep(step.converter(), &request.component.name.origin)?;
    Some(Action::Step(Arc::new(step)))
}

impl Deduplicate {
    fn converter(&self) -> Result<RowConverter> {
        Ok(RowConverter::new(
            self.keys
                .iter()
                .map(|key| SortField::new(self.schema.field(*key).data_type().clone()))
                .collect(),
        )?)
    }

    /// Sorts by key and order, which spills, and keeps the first row of each key.
    fn first_rows(self: Arc<Self>, rows: Rows, workspace: &Workspace) -> Result<Rows> {
        let width = self.schema.fields().len();
        let terms = self.order.iter().enumerate().map(|(index, (term, _))| {
            Arc::new(Field::new(
                format!("\0{index}"),
                term.data_type.clone(),
                true,
            ))
        });
        let wide = Arc::new(Schema::new(
            self.schema
                .fields()
                .iter()
                .cloned()
                .chain(terms)
                .collect::<Vec<_>>(),
        ));
        let by_terms = self
            .order
            .iter()
            .enumerate()
            .map(|(index, (_, options))| SortColumn {
                index: width + index,
                options: *options,
            });
        let by: Vec<SortColumn> = self
            .keys
            .iter()
            .map(|key| SortColumn::new(*key, false))
            .chain(by_terms)
            .collect();
        let step = Arc::clone(&self);
        let rows = rows.map_batches(&Arc::clone(&wide), move |batch, _| {
            let terms = step
                .order
                .iter()
                .map(|(term, _)| term.evaluate(&batch))
                .collect::<Result<Vec<_>>>()?;
            Ok(RecordBatch::try_new(
                Arc::clone(&wide),
                [batch.columns(), &terms].concat(),
            )?)
        });
        let (converter, mut last) = (self.converter()?, None::<OwnedRow>);
        Ok(
            sorted(rows, &by, workspace)?.map_batches(&self.schema(), move |batch, _| {
                let keys = converter.convert_columns(batch.project(&self.keys)?.columns())?;
                let previous =
                    std::iter::once(last.as_ref().map(OwnedRow::row)).chain(keys.iter().map(Some));
                let first: BooleanArray = keys
                    .iter()
                    .zip(previous)
                    .map(|(key, previous)| Some(key) != previous)
                    .collect();
                last = keys
                    .iter()
                    .next_back()
                    .map(|key| key.owned())
                    .or(last.take());
                Ok(filter_record_batch(
                    &batch.project(&Vec::from_iter(0..width))?,
                    &first,
                )?)
            }),
        )
    }
}

impl Step for Deduplicate {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(self: Arc<Self>, inputs: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            self.first_rows(inputs[0].open(&Pushdown::default()), site.workspace())
        })
    }

    fn spread(&self) -> Spread<'_> {
        Spread::Keys(
            self.keys
                .iter()
                .map(|key| self.schema.field(*key).name().clone())
                .collect(),
        )
    }

    fn picks_rows(&self) -> bool {
        true
    }

    fn lineage(&self, column: &str, _: &[bool]) -> Lineage {
        let is_key = self
            .keys
            .iter()
            .any(|key| self.schema.field(*key).name() == column);
        if is_key {
            Ok(vec![(0, column.into())])
        } else {
            Err("it deduplicates across keys".into())
        }
    }
}
