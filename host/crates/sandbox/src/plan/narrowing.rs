//! A plan that carries fewer columns past the guest. The guest cannot tell the difference.

use std::sync::Arc;

use airlock_contract::Enforcer;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};

use super::binding::Reading;
use super::{ColumnSource, Plan};

impl Plan {
    /// The columns that a batch of input number `input` must have, in their order.
    pub fn batch_schema(&self, input: usize) -> &SchemaRef {
        &self.batch_schemas[input]
    }

    /// The same plan, which takes only the columns that the guest reads, that its manifest has a
    /// contract on, or that are carried and `is_wanted`. The two share their limits.
    pub fn narrowed(&self, is_wanted: impl Fn(&str) -> bool) -> Arc<Self> {
        let kept: Vec<Vec<usize>> = (0..self.reads.len())
            .map(|input| self.kept_columns(input, &is_wanted))
            .collect();

        let mut reads = Vec::new();
        let mut batch_schemas = Vec::new();
        for (input, kept) in kept.iter().enumerate() {
            let reading = &self.reads[input];
            let indices = reading.indices.iter();
            reads.push(Reading {
                indices: indices
                    .filter_map(|index| kept.binary_search(index).ok())
                    .collect(),
                enforcer: reading.enforcer.clone(),
            });
            let fields = self.batch_schemas[input].fields();
            let fields: Fields = kept
                .iter()
                .map(|index| Arc::clone(&fields[*index]))
                .collect();
            batch_schemas.push(Arc::new(Schema::new(fields)));
        }

        let mut places = Vec::new();
        let mut emitted = Vec::new();
        for (place, field) in self.places.iter().zip(self.emitted.fields()) {
            places.push(match place {
                ColumnSource::Made(index) => ColumnSource::Made(*index),
                ColumnSource::Carried(index) => match kept[0].binary_search(index) {
                    Ok(new_index) => ColumnSource::Carried(new_index),
                    Err(_) => continue,
                },
            });
            emitted.push(Arc::clone(field));
        }
        let emitted = Arc::new(Schema::new(emitted));
        let output = self.output.schema().fields().iter();
        let output = output.filter(|field| emitted.fields().find(field.name()).is_some());
        let output = Schema::new(output.cloned().collect::<Fields>());

        Arc::new(Self {
            module: self.module.clone(),
            setup: self.setup.clone(),
            config: self.config.clone(),
            answer: Arc::clone(&self.answer),
            batch_schemas,
            input: self.input.clone(),
            reads,
            makes: self.makes.clone(),
            places,
            emitted,
            output: Enforcer::new(Arc::new(output), self.setup.zone),
            transcript: Arc::clone(&self.transcript),
            total_output: Arc::clone(&self.total_output),
        })
    }

    /// The same plan, whose main input has one more column, which it carries. Both have it last.
    pub fn carrying(&self, field: FieldRef) -> Arc<Self> {
        let mut plan = self.clone();
        let place = ColumnSource::Carried(self.batch_schemas[0].fields().len());
        plan.places.push(place);
        plan.batch_schemas[0] = with_field(&self.batch_schemas[0], &field);
        plan.emitted = with_field(&self.emitted, &field);
        plan.output = Enforcer::new(with_field(self.output.schema(), &field), self.setup.zone);
        Arc::new(plan)
    }

    /// In ascending order.
    fn kept_columns(&self, input: usize, is_wanted: &impl Fn(&str) -> bool) -> Vec<usize> {
        let fields = self.batch_schemas[input].fields();
        let mut kept = self.reads[input].indices.clone();
        if input == 0 {
            let manifest = self.module.manifest();
            let contracts = manifest.input_schema.iter().chain(&manifest.output_schema);
            for declared in contracts.flat_map(|contract| contract.fields.iter()) {
                kept.extend(fields.find(declared.name()).map(|(index, _)| index));
            }
            for place in &self.places {
                match place {
                    ColumnSource::Carried(index) if is_wanted(fields[*index].name()) => {
                        kept.push(*index)
                    }
                    _ => {}
                }
            }
        }
        // Rejected rows are taken from a batch, which needs some column for that.
        if kept.is_empty() && !fields.is_empty() {
            kept.push(0);
        }
        kept.sort_unstable();
        kept.dedup();
        kept
    }
}

fn with_field(schema: &Schema, last: &FieldRef) -> Arc<Schema> {
    let mut fields = schema.fields().to_vec();
    fields.push(Arc::clone(last));
    Arc::new(Schema::new(fields))
}
