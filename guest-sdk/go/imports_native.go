//go:build !wasip1

// Outside the sandbox the package compiles and logs, so that editors and `go test` work.

package airlock

import (
	"errors"
	"fmt"
	"os"
)

var errNoHost = errors.New("this needs the sandbox; use `host component test`")

func hostLog(_ Level, message string)     { fmt.Fprintln(os.Stderr, message) }
func hostFetch(Request) (Response, error) { return Response{}, errNoHost }
func hostReject(int, string)              { panic(errNoHost) }
func hostEmit(int, layout, []uint32)      { panic(errNoHost) }
func hostReadAt(int64, int) []byte        { panic(errNoHost) }
func hostAppend([]byte)                   { panic(errNoHost) }
func hostIsDue() bool                     { panic(errNoHost) }
func awaitHost()                          {}
