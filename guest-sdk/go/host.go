package airlock

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

const fileBuffer = 1 << 18

// Level is how much a log line matters.
type Level uint32

// The levels.
const (
	Debug Level = iota
	Info
	Warn
	Error
)

// Log writes a line to the run's log.
func Log(level Level, format string, arguments ...any) {
	hostLog(min(level, Error), fmt.Sprintf(format, arguments...))
}

// Reject is the error with which a [Rows] transformation sets its row aside. Its text is the reason.
type Reject string

func (r Reject) Error() string {
	return string(r)
}

type retryable struct {
	error
}

func (r retryable) Unwrap() error {
	return r.error
}

// Retryable marks an error as one after which the same call may succeed.
func Retryable(err error) error {
	if err == nil {
		return nil
	}
	return retryable{err}
}

// InputSchema is the columns of an input; 0 is the main one.
func InputSchema(number int) []Field {
	return running.inputs[number].Fields
}

// SideInput is all rows of a side input, from 1.
func SideInput(number int) Batch {
	if number < 1 || number >= len(running.sides) {
		panic(fmt.Sprintf("there is no side input %d", number))
	}
	return running.sides[number]
}

// Header is a header of a request or a response.
type Header struct {
	Name, Value string
}

// Request is an HTTP request. Its method is GET unless it says otherwise.
type Request struct {
	Method, URL string
	Headers     []Header
	Body        []byte
}

// Response is an HTTP response.
type Response struct {
	Status  int
	Headers []Header
	Body    []byte
}

// Header is the first header of a name, or "".
func (r Response) Header(name string) string {
	for _, header := range r.Headers {
		if strings.EqualFold(header.Name, name) {
			return header.Value
		}
	}
	return ""
}

// Fetch calls an origin in `grants.http`, and needs the power "http". net/http reaches nothing.
// The error, that the server was not reached, is retryable.
func Fetch(request Request) (Response, error) {
	if request.Method == "" {
		request.Method = "GET"
	}
	response, err := hostFetch(request)
	return response, Retryable(err)
}

// File is the file that the host has opened for a source. Each read calls the host, so buffer small ones.
type File struct {
	Name string
	*io.SectionReader
}

type inputFile struct{}

func (inputFile) ReadAt(buffer []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, errors.New("the offset is negative")
	}
	filled := 0
	for filled < len(buffer) {
		chunk := hostReadAt(offset+int64(filled), len(buffer)-filled)
		if len(chunk) == 0 {
			return filled, io.EOF
		}
		filled += copy(buffer[filled:], chunk)
	}
	return filled, nil
}

type outputFile struct{}

func (outputFile) Write(data []byte) (int, error) {
	hostAppend(data)
	return len(data), nil
}

func newOutputFile() *bufio.Writer {
	return bufio.NewWriterSize(outputFile{}, fileBuffer)
}
