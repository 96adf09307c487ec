"""Valid Arrow IPC messages, and the means to change any number in them."""

import struct

import pyarrow as pa


class Message:
    def __init__(self, column, name="x", batches=1, **options):
        batch, stream = pa.record_batch({name: column}), pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, batch.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            for _ in range(batches):
                writer.write_batch(batch)
        self.data = bytearray(stream.getvalue())
        self.frames, at = [], 0
        while length := self.number("i", at + 4):
            self.frames.append(at)
            self.body = at + 8 + length
            body_length = self.field(self.follow(at + 8), 3)
            at = self.body + (self.number("q", body_length) if body_length else 0)
        self.root = self.follow(self.frames[-1] + 8)
        self.batch = self.follow(self.field(self.root, 2))

    def number(self, code, at):
        return struct.unpack_from("<" + code, self.data, at)[0]

    def follow(self, at):
        return at + self.number("I", at)

    def field(self, table, index):
        """Where a FlatBuffer table's field is, if it is there."""
        directory = table - self.number("i", table)
        offset = self.number("H", directory + 4 + 2 * index) if 4 + 2 * index < self.number("H", directory) else 0
        return offset and table + offset

    def put(self, code, at, value):
        struct.pack_into("<" + code, self.data, at, value)
        return self

    def entry(self, vector, index):
        return self.follow(self.field(self.batch, vector)) + 4 + 16 * index

    def rows(self, count):
        return self.put("q", self.field(self.batch, 0), count)

    def length(self, count, node=0):
        return self.put("q", self.entry(1, node), count)

    def nulls(self, count):
        return self.put("q", self.entry(1, 0) + 8, count)

    def offset(self, buffer, offset):
        return self.put("q", self.entry(2, buffer), offset)

    def size(self, buffer, size):
        return self.put("q", self.entry(2, buffer) + 8, size)

    def count(self, vector, count):
        return self.put("I", self.entry(vector, 0) - 4, count)

    def poke(self, buffer, code, at, value):
        return self.put(code, self.body + self.number("q", self.entry(2, buffer)) + at, value)

    def without_frame(self, index):
        return (self.data + b"")[: self.frames[index]] + self.data[(self.frames + [-8])[index + 1] :]
