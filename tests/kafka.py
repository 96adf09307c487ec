"""librdkafka's mock cluster, which speaks Kafka's protocol on loopback, and a producer for it."""

import ctypes
from pathlib import Path

import confluent_kafka

FETCH, LIST_OFFSETS, METADATA = 1, 2, 3
TRANSPORT_LOST, NOT_LEADER, TIMED_OUT, NOT_AUTHORIZED = -195, 6, 7, 29

LIBRARY = ctypes.CDLL(next(Path(confluent_kafka.__file__).parent.with_suffix(".libs").glob("librdkafka*")))


def call(name, *arguments, result=ctypes.c_int):
    function = getattr(LIBRARY, f"rd_kafka_{name}")
    function.restype = result
    value = function(*(each.encode() if isinstance(each, str) else each for each in arguments))
    return ctypes.c_void_p(value) if result is ctypes.c_void_p else value


class Kafka:
    def __init__(self):
        settings = call("conf_new", result=ctypes.c_void_p)
        call("conf_set", settings, "log_level", "0", None, 0)
        self.client = call("new", 0, settings, None, 0, result=ctypes.c_void_p)
        self.cluster = call("mock_cluster_new", self.client, 2, result=ctypes.c_void_p)
        self.brokers = call("mock_cluster_bootstraps", self.cluster, result=ctypes.c_char_p).decode()

    def __enter__(self):
        return self

    def __exit__(self, *details):
        call("mock_cluster_destroy", self.cluster)
        call("destroy", self.client)

    def mock(self, name, *arguments):
        call(f"mock_{name}", self.cluster, *arguments)

    def create(self, topic, partitions=3):
        self.mock("topic_create", topic, partitions, 1)

    def fail(self, request, *errors):
        self.mock("push_request_errors_array", request, len(errors), (ctypes.c_int * len(errors))(*errors))

    def send(self, topic, values, partitions=3, key=None, **settings):
        producer = confluent_kafka.Producer({"bootstrap.servers": self.brokers, "log_level": 0} | settings)
        for number, value in enumerate(values):
            producer.produce(topic, value, key, partition=number % partitions)
        assert producer.flush(30) == 0
