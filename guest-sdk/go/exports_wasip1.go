// The WIT's exports, in the canonical ABI. A program has those of all kinds, and its manifest tells which it is.

package airlock

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"runtime"
	"strings"
)

// The build sets these from component.conf. The identity is a JSON object, in Base64.
var identity, statedKind string

// nextRows runs a source's Read until it has rows to hand over. It gives false once that has returned.
var nextRows func() (error, bool)

type request struct {
	Config json.RawMessage `json:"config"`
	Inputs []schema        `json:"inputs"`
	Reads  []schema        `json:"reads"`
	Makes  schema          `json:"makes"`
}

func blame() {
	if running.row != noRow {
		importBlameRow(uint32(running.row))
	}
}

// abortOnPanic is deferred. It shows the author's own frames.
func abortOnPanic() {
	reason := recover()
	if reason == nil {
		return
	}
	text := fmt.Sprintf("panic: %v", reason)
	callers := make([]uintptr, 32)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for frame, hasMore := frames.Next(); hasMore; frame, hasMore = frames.Next() {
		if !strings.HasPrefix(frame.Function, "runtime.") && !strings.HasPrefix(frame.File, "airlock@") {
			text += fmt.Sprintf("\n    at %s (%s:%d)", frame.Function, frame.File, frame.Line)
		}
	}
	blame()
	importAbort(valid(text))
}

// export runs the body of an export, which gives the members of its value. It returns the address of the `result`.
func export(body func(component definition) ([]uint32, error)) uint32 {
	defer abortOnPanic()
	lent = nil
	running.row = noRow
	startCollector()
	defer stopCollector()

	component, err := theComponent()
	var members []uint32
	if err == nil {
		members, err = body(component)
	}
	if err == nil {
		return lend(append([]uint32{0}, append(members, 0, 0, 0)...))
	}
	blame()
	failure := appendList([]uint32{1}, []byte(valid(err.Error())))
	if errors.As(err, &retryable{}) {
		return lend(append(failure, 1))
	}
	return lend(append(failure, 0))
}

func manifest() ([]byte, error) {
	component, err := theComponent()
	if err != nil {
		return nil, err
	}
	if component.kind != statedKind {
		return nil, fmt.Errorf("it registers a %s, but component.conf says `kind: %s`", component.kind, statedKind)
	}
	configSchema, err := component.configSchema()
	if err != nil {
		return nil, err
	}
	members := map[string]any{
		"kind":          component.kind,
		"config_schema": configSchema,
		"powers":        component.about.Powers,
		"examples":      component.about.Examples,
	}
	decoder := json.NewDecoder(base64.NewDecoder(base64.StdEncoding, strings.NewReader(identity)))
	if err := decoder.Decode(&members); err != nil {
		return nil, err
	}
	return json.Marshal(members)
}

//go:wasmexport airlock:pipeline/lifecycle@1.0.0#describe
func exportDescribe() uint32 {
	defer abortOnPanic()
	text, err := manifest()
	if err != nil {
		importAbort(valid(err.Error()))
	}
	return lend(appendList(nil, text))
}

func accept(component definition, text []byte) (request, error) {
	var asked request
	if err := json.Unmarshal(text, &asked); err != nil {
		return asked, err
	}
	running.inputs = asked.Inputs
	return asked, component.configure(asked.Config)
}

//go:wasmexport airlock:pipeline/lifecycle@1.0.0#plan
func exportPlan(address, length uint32) uint32 {
	return export(func(component definition) ([]uint32, error) {
		if _, err := accept(component, take(address, length)); err != nil {
			return nil, err
		}
		plan := Plan{answer{Shape: component.shape, Run: "stateless"}}
		if component.kind == "sink" {
			plan.Single()
		}
		if err := component.plan(&plan); err != nil {
			return nil, err
		}
		text, err := json.Marshal(plan.answer)
		return appendList(nil, text), err
	})
}

//go:wasmexport airlock:pipeline/lifecycle@1.0.0#open
func exportOpen(address, length uint32) uint32 {
	return export(func(component definition) ([]uint32, error) {
		asked, err := accept(component, take(address, length))
		if err != nil {
			return nil, err
		}
		for _, read := range asked.Reads {
			columns, err := columnsOf(read)
			if err != nil {
				return nil, err
			}
			running.reads = append(running.reads, columns)
			running.sides = append(running.sides, Batch{columns: map[string][]any{}})
		}
		if running.makes, err = columnsOf(asked.Makes); err != nil {
			return nil, err
		}
		return nil, component.start()
	})
}

//go:wasmexport airlock:pipeline/lifecycle@1.0.0#finish
func exportFinish() uint32 {
	return export(func(component definition) ([]uint32, error) { return nil, component.finish() })
}

//go:wasmexport airlock:pipeline/processor@1.0.0#process
func exportProcess(input, address, length uint32) uint32 {
	return export(func(component definition) ([]uint32, error) {
		rows, found := hostLocate(take(address, length))
		batch := decodeBatch(running.reads[input], rows, found)
		if input > 0 {
			running.sides[input].extend(batch)
			return nil, nil
		}
		running.batch = batch
		defer func() { running.batch = Batch{} }()
		return nil, component.process(batch)
	})
}

//go:wasmexport airlock:pipeline/reader@1.0.0#begin
func exportBegin(address, length uint32) uint32 {
	return export(func(component definition) ([]uint32, error) {
		var about struct {
			Name string `json:"name"`
			Size int64  `json:"size"`
		}
		if err := json.Unmarshal(take(address, length), &about); err != nil {
			return nil, err
		}
		file := File{about.Name, io.NewSectionReader(inputFile{}, 0, about.Size)}
		// Read either returns or goes down with the instance, so it never needs to be stopped.
		nextRows, _ = iter.Pull(func(pause func(error) bool) {
			// The frames of a panic are those of this goroutine.
			defer abortOnPanic()
			out := &Records{made: newPending(), pause: pause}
			running.row = 0
			if err := component.read(file, out); err != nil {
				pause(err)
			}
			out.made.flush()
		})
		return nil, nil
	})
}

//go:wasmexport airlock:pipeline/reader@1.0.0#read
func exportRead() uint32 {
	return export(func(definition) ([]uint32, error) {
		err, hasMore := nextRows()
		if hasMore {
			return []uint32{1}, err
		}
		return []uint32{0}, nil
	})
}

//go:wasmexport airlock:pipeline/listener@1.0.0#notify
func exportNotify(address, length uint32) uint32 {
	return export(func(component definition) ([]uint32, error) {
		var event map[string]any
		if err := json.Unmarshal(take(address, length), &event); err != nil {
			return nil, err
		}
		return nil, component.notify(event)
	})
}
