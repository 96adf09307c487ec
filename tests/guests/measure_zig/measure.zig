//! A transformation with no SDK: it adds the number of characters in the column `word`.
const std = @import("std");

/// A WIT list or string, in the canonical ABI.
fn List(comptime Item: type) type {
    return extern struct { items: [*]const Item, count: u32 };
}
const Node = extern struct { length: u32, null_count: u32 };
const Span = extern struct { offset: u32, length: u32 };
const Layout = extern struct { rows: u32, nodes: List(Node), spans: List(Span) };
/// Every `result` that the exports return has this layout.
const Result = extern struct { has_failed: bool = false, text: List(u8) = text(""), is_retryable: bool = false };

extern "airlock:pipeline/buffers@1.0.0" fn locate(layout: *Layout) void;
extern "airlock:pipeline/buffers@1.0.0" fn @"emit-buffers"(
    rows: u32,
    nodes: [*]const Node,
    node_count: u32,
    buffers: [*]const List(u8),
    buffer_count: u32,
    parents: ?[*]const u32,
    parent_count: u32,
) void;

/// Holds what the host passes in and what a batch needs. It is emptied after each batch.
var arena = std.heap.ArenaAllocator.init(std.heap.wasm_allocator);

export fn cabi_realloc(_: usize, _: usize, _: usize, size: usize) [*]u64 {
    const words = arena.allocator().alloc(u64, size / 8 + 1) catch @trap();
    return words.ptr;
}

fn text(bytes: []const u8) List(u8) {
    return .{ .items = bytes.ptr, .count = bytes.len };
}

const manifest = text(
    \\{"name": "measure", "version": "0.1.0", "kind": "transformation"}
);
const planned = Result{ .text = text(
    \\{"shape": "columns", "reads": [{"name": "word", "type": "string"}], "makes": [{"name": "length", "type": "long"}]}
) };
const done = Result{};

export fn @"airlock:pipeline/lifecycle@1.0.0#describe"() *const List(u8) {
    return &manifest;
}

export fn @"airlock:pipeline/lifecycle@1.0.0#plan"(_: [*]const u8, _: u32) *const Result {
    return &planned;
}

export fn @"airlock:pipeline/lifecycle@1.0.0#open"(_: [*]const u8, _: u32) *const Result {
    return &done;
}

export fn @"airlock:pipeline/lifecycle@1.0.0#finish"() *const Result {
    return &done;
}

export fn @"airlock:pipeline/processor@1.0.0#process"(_: u32, message: [*]const u8, _: u32) *const Result {
    defer _ = arena.reset(.retain_capacity);
    var layout: Layout = undefined;
    locate(&layout);
    // A string column has three buffers.
    const validity = layout.spans.items[0];
    const offsets: [*]align(1) const u32 = @ptrCast(message + layout.spans.items[1].offset);
    const characters = message + layout.spans.items[2].offset;

    const lengths = arena.allocator().alloc(i64, layout.rows) catch @trap();
    for (lengths, 0..) |*length, row| {
        const word = characters[offsets[row]..offsets[row + 1]];
        length.* = std.unicode.utf8CountCodepoints(word) catch 0;
    }
    // A length is null where its word is.
    const buffers = [_]List(u8){
        text(message[validity.offset..][0..validity.length]),
        text(std.mem.sliceAsBytes(lengths)),
    };
    @"emit-buffers"(layout.rows, layout.nodes.items, 1, &buffers, buffers.len, null, 0);
    return &done;
}
