// The WIT's imports, in the canonical ABI.

package airlock

import (
	"errors"
	"strings"
)

//go:wasmimport airlock:pipeline/report@1.0.0 log
func importLog(level uint32, message string)

//go:wasmimport airlock:pipeline/report@1.0.0 abort
func importAbort(message string)

//go:wasmimport airlock:pipeline/rows@1.0.0 reject
func importReject(row uint32, reason string)

//go:wasmimport airlock:pipeline/buffers@1.0.0 locate
func importLocate(result *[5]uint32)

//go:wasmimport airlock:pipeline/buffers@1.0.0 emit-buffers
func importEmit(rows, nodes, nodeCount, buffers, bufferCount, parents, parentCount uint32)

//go:wasmimport airlock:pipeline/input@1.0.0 read-at
func importReadAt(offset uint64, length uint32, result *[2]uint32)

//go:wasmimport airlock:pipeline/output@1.0.0 append
func importAppend(bytes, length uint32)

//go:wasmimport airlock:pipeline/http@1.0.0 fetch
func importFetch(method, url string, headers, headerCount, body, bodyLength uint32, result *[6]uint32)

//go:wasmimport airlock:component/progress@1.0.0 blame-row
func importBlameRow(row uint32)

//go:wasmimport airlock:component/progress@1.0.0 is-due
func hostIsDue() bool

// valid makes a string UTF-8, as the host traps on any other.
func valid(text string) string {
	return strings.ToValidUTF8(text, "\uFFFD")
}

// appendList appends the two members of a WIT list or string.
func appendList(members []uint32, bytes []byte) []uint32 {
	return append(members, lend(bytes), uint32(len(bytes)))
}

func hostLog(level Level, message string) {
	importLog(uint32(level), valid(message))
}

func hostReject(row int, reason string) {
	importReject(uint32(row), valid(reason))
}

// hostLocate gives the number of rows in the current batch, and its layout within `message`.
func hostLocate(message []byte) (int, layout) {
	var result [5]uint32
	stopCollector()
	importLocate(&result)
	startCollector()
	nodes := takeWords(result[1], result[2]*2)
	spans := takeWords(result[3], result[4]*2)
	var found layout
	for at := 0; at < len(nodes); at += 2 {
		found.nodes = append(found.nodes, node{nodes[at], nodes[at+1]})
	}
	for at := 0; at < len(spans); at += 2 {
		found.buffers = append(found.buffers, message[spans[at]:spans[at]+spans[at+1]])
	}
	return int(result[0]), found
}

func hostEmit(rows int, out layout, parents []uint32) {
	var buffers []uint32
	for _, buffer := range out.buffers {
		buffers = appendList(buffers, buffer)
	}
	importEmit(
		uint32(rows),
		lend(out.nodes), uint32(len(out.nodes)),
		lend(buffers), uint32(len(out.buffers)),
		lend(parents), uint32(len(parents)),
	)
	lent = nil
}

func hostReadAt(offset int64, length int) []byte {
	var result [2]uint32
	stopCollector()
	importReadAt(uint64(offset), uint32(length), &result)
	startCollector()
	return take(result[0], result[1])
}

func hostAppend(data []byte) {
	importAppend(lend(data), uint32(len(data)))
	lent = nil
}

func hostFetch(request Request) (Response, error) {
	var headers []uint32
	for _, header := range request.Headers {
		headers = appendList(headers, []byte(valid(header.Name)))
		headers = appendList(headers, []byte(valid(header.Value)))
	}
	var result [6]uint32
	stopCollector()
	importFetch(
		valid(request.Method), valid(request.URL),
		lend(headers), uint32(len(request.Headers)),
		lend(request.Body), uint32(len(request.Body)),
		&result,
	)
	startCollector()
	lent = nil
	if hasFailed := uint8(result[0]) == 1; hasFailed {
		return Response{}, errors.New(string(take(result[1], result[2])))
	}
	response := Response{Status: int(uint16(result[1])), Body: take(result[4], result[5])}
	members := takeWords(result[2], result[3]*4)
	for at := 0; at < len(members); at += 4 {
		name := take(members[at], members[at+1])
		value := take(members[at+2], members[at+3])
		response.Headers = append(response.Headers, Header{string(name), string(value)})
	}
	return response, nil
}
