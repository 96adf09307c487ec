//! A topic's id, which only librdkafka's C interface tells.

use std::ffi::{CStr, CString};
use std::time::Duration;

use airlock_dataflow::{Cause, Failure, Result};
use rdkafka::bindings as c;
use rdkafka::client::{Client, ClientContext};
use rdkafka::types::RDKafkaRespErr;

/// Something that the library made, with the function that frees it.
struct Owned<T>(*mut T, unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: the pointer is of the function's kind, and nobody else frees it.
            unsafe { self.1(self.0) }
        }
    }
}

/// The id of the topic `name`, as `broker` knows it. None if the brokers give topics none, as those
/// before Kafka 2.8.
pub(crate) fn topic_id(
    client: &Client<impl ClientContext>,
    name: &str,
    broker: i32,
    timeout: Duration,
) -> Result<Option<u128>> {
    let name = CString::new(name).map_err(Failure::new)?;
    let milliseconds = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
    let handle = client.native_ptr();
    // SAFETY: `client` outlives the queue. The library copies the name and the options, and counts
    // its own references to the queue. All that is read of the answer belongs to `event`, which is
    // freed last.
    unsafe {
        let queue = Owned(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy);
        let names = c::rd_kafka_TopicCollection_of_topic_names([name.as_ptr()].as_mut_ptr(), 1);
        let names = Owned(names, c::rd_kafka_TopicCollection_destroy);
        let options = c::rd_kafka_AdminOptions_new(
            handle,
            c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS,
        );
        let options = Owned(options, c::rd_kafka_AdminOptions_destroy);
        // It would else wait for the controller, which not every cluster names.
        let mut complaint = [0; 128];
        c::rd_kafka_AdminOptions_set_broker(
            options.0,
            broker,
            complaint.as_mut_ptr(),
            complaint.len(),
        );
        c::rd_kafka_DescribeTopics(handle, names.0, options.0, queue.0);
        let event = Owned(
            c::rd_kafka_queue_poll(queue.0, milliseconds),
            c::rd_kafka_event_destroy,
        );
        if event.0.is_null() {
            return Err(transient("no answer came within `timeout`"));
        }
        if c::rd_kafka_event_error(event.0) != RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Err(transient(
                &CStr::from_ptr(c::rd_kafka_event_error_string(event.0)).to_string_lossy(),
            ));
        }
        let result = c::rd_kafka_event_DescribeTopics_result(event.0);
        if result.is_null() {
            return Ok(None);
        }
        let mut count = 0;
        let topics = c::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        if count == 0 {
            return Ok(None);
        }
        let id = c::rd_kafka_TopicDescription_topic_id(*topics);
        let high = c::rd_kafka_Uuid_most_significant_bits(id) as u64;
        let low = c::rd_kafka_Uuid_least_significant_bits(id) as u64;
        Ok(Some(u128::from(high) << 64 | u128::from(low)).filter(|id| *id != 0))
    }
}

fn transient(reason: &str) -> Failure {
    Failure::new(format!("cannot get its id: {reason}")).caused_by(Cause::Transient)
}
