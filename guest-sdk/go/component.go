// Package airlock is for writing Airlock components in Go. A component's init function passes one of [Columns],
// [Rows], [Table], [Source], [Sink] or [Hook] to [Register].
//
// Their type parameter is the config: a struct whose fields have `json` tags. A key is optional if its field is a
// pointer or has `omitempty`. Users write a [time.Duration] as `30m`.
//
// A null is nil. Other values are:
//
//	type              read as              may also be written as
//	string, binary    string, []byte
//	integer, long     int32, int64         any integer that fits
//	float, double     float32, float64     either
//	boolean           bool
//	decimal           Decimal              an integer, or a string such as "12.50"
//	date, timestamp   time.Time in UTC     a time.Time in any zone
//	time              time.Duration
//	array             []any                any slice
//	map               []Entry              any map
//	struct            Values               map[string]any
//
// A pointer to any of these may be written too.
package airlock

import (
	"errors"
	"io"
)

// About is what a component says of itself beyond component.conf.
type About struct {
	// Powers are some of "read", "write", "http", "clock" and "random".
	Powers []string
	// Examples are test cases that travel with the component, in the form of tests.conf.
	Examples []map[string]any
}

// Columns is a transformation that makes a value for each input row. The host carries the other columns.
type Columns[C any] struct {
	About About
	Plan  func(plan *Plan, config C) error
	// Start is optional, here and in the other kinds. It runs before any data.
	Start     func(config C) error
	Transform func(batch Batch, config C) (Arrays, error)
}

// Rows is a transformation that makes any number of rows of each input row. The host carries the other columns.
type Rows[C any] struct {
	About About
	Plan  func(plan *Plan, config C) error
	Start func(config C) error
	// Transform may return a [Reject].
	Transform func(row Row, config C) ([]Values, error)
}

// Table is a transformation that makes a new table. Its functions return nil for no rows.
type Table[C any] struct {
	About     About
	Plan      func(plan *Plan, config C) error
	Start     func(config C) error
	Transform func(batch Batch, config C) (Arrays, error)
	// Finish is optional. It runs after all data.
	Finish func(config C) (Arrays, error)
}

// Source turns the files of `config.path` into rows. With no path, it gets one empty file.
type Source[C any] struct {
	About About
	Plan  func(plan *Plan, config C) error
	Start func(config C) error
	Read  func(file File, out *Records, config C) error
}

// Sink turns rows into the file at `config.path`.
type Sink[C any] struct {
	About About
	// Plan is optional. A sink that reads no columns gets all.
	Plan  func(plan *Plan, config C) error
	Start func(file io.Writer, config C) error
	Write func(batch Batch, file io.Writer, config C) error
	// Finish is optional. It runs after all data.
	Finish func(file io.Writer, config C) error
}

// Hook hears a run's events.
type Hook[C any] struct {
	About  About
	Notify func(event map[string]any, config C) error
}

// Component is one of the six types above.
type Component interface {
	define() definition
}

// definition is a component without its type parameter. The functions use the config that `configure` has read.
type definition struct {
	kind, shape  string
	about        About
	configSchema func() (map[string]any, error)
	configure    func(text []byte) error
	plan         func(plan *Plan) error
	start        func() error
	process      func(batch Batch) error
	read         func(file File, out *Records) error
	notify       func(event map[string]any) error
	finish       func() error
}

var registered []definition

// Register makes its argument this program's component. Call it once, from init: main never runs.
func Register(component Component) {
	registered = append(registered, component.define())
	awaitHost()
}

func theComponent() (definition, error) {
	if len(registered) != 1 {
		return definition{}, errors.New("airlock.Register must be called exactly once, from init; main never runs")
	}
	return registered[0], nil
}

// common defines what all kinds share. `plan` and `start` may be nil.
func common[C any](config *C, about About, plan func(*Plan, C) error, start func(C) error) definition {
	return definition{
		kind:         "transformation",
		shape:        "table",
		about:        about,
		configSchema: configSchema[C],
		configure:    func(text []byte) error { return readConfig(text, config) },
		plan: func(planned *Plan) error {
			if plan == nil {
				return nil
			}
			return plan(planned, *config)
		},
		start: func() error {
			if start == nil {
				return nil
			}
			return start(*config)
		},
		finish: func() error { return nil },
	}
}

func (c Columns[C]) define() definition {
	var config C
	defined := common(&config, c.About, c.Plan, c.Start)
	defined.shape = "columns"
	defined.process = func(batch Batch) error {
		made, err := c.Transform(batch, config)
		if err != nil {
			return err
		}
		return emitArrays(made, batch.Len(), true)
	}
	return defined
}

func (c Rows[C]) define() definition {
	var config C
	defined := common(&config, c.About, c.Plan, c.Start)
	defined.shape = "rows"
	defined.process = func(batch Batch) error {
		return eachRow(batch, func(row Row) ([]Values, error) { return c.Transform(row, config) })
	}
	return defined
}

func (c Table[C]) define() definition {
	var config C
	defined := common(&config, c.About, c.Plan, c.Start)
	defined.process = func(batch Batch) error { return emitTable(c.Transform(batch, config)) }
	if c.Finish != nil {
		defined.finish = func() error { return emitTable(c.Finish(config)) }
	}
	return defined
}

func (c Source[C]) define() definition {
	var config C
	defined := common(&config, c.About, c.Plan, c.Start)
	defined.kind = "source"
	defined.read = func(file File, out *Records) error { return c.Read(file, out, config) }
	return defined
}

func (c Sink[C]) define() definition {
	var config C
	file := newOutputFile()
	defined := common(&config, c.About, c.Plan, nil)
	defined.kind = "sink"
	if c.Start != nil {
		defined.start = func() error { return c.Start(file, config) }
	}
	defined.process = func(batch Batch) error { return c.Write(batch, file, config) }
	defined.finish = func() error {
		if c.Finish != nil {
			if err := c.Finish(file, config); err != nil {
				return err
			}
		}
		return file.Flush()
	}
	return defined
}

func (c Hook[C]) define() definition {
	var config C
	defined := common(&config, c.About, nil, nil)
	defined.kind = "hook"
	defined.notify = func(event map[string]any) error { return c.Notify(event, config) }
	return defined
}
