package airlock

import (
	"errors"
	"fmt"
	"reflect"
)

const (
	rowsABatch = 8192
	noRow      = -1
	planned    = "what the plan makes"
)

// running is the state of this instance.
var running = struct {
	inputs []schema
	reads  [][]column
	makes  []column
	sides  []Batch
	// batch is that of the current call.
	batch Batch
	// row is the index that a failure is blamed on.
	row int
}{row: noRow}

// pending is rows that have not been handed over yet.
type pending struct {
	builders []*builder
	rows     int
	parents  []uint32
}

func newPending() *pending {
	made := &pending{}
	for _, each := range running.makes {
		made.builders = append(made.builders, newBuilder(each))
	}
	return made
}

func (p *pending) addRow(row Values) error {
	p.rows++
	if err := addFields(p.builders, row, planned); err != nil {
		return fmt.Errorf("column %w", err)
	}
	return nil
}

func (p *pending) flush() {
	var out layout
	for _, each := range p.builders {
		each.addTo(&out)
	}
	hostEmit(p.rows, out, p.parents)
	*p = *newPending()
}

// emitArrays hands columns over. If they are aligned, each value belongs to the input row of its index.
// `rows` is their length if the plan makes none.
func emitArrays(arrays Arrays, rows int, areAligned bool) error {
	// A loop over the batch may have ended with a break.
	running.row = noRow
	made := newPending()
	made.rows = rows
	if err := checkNames(made.builders, arrays, planned); err != nil {
		return fmt.Errorf("column %w", err)
	}
	for number, each := range made.builders {
		values := reflect.ValueOf(arrays[each.name])
		if values.Kind() != reflect.Slice {
			return fmt.Errorf("column `%s` must be a slice, not a %T", each.name, arrays[each.name])
		}
		if number > 0 && values.Len() != made.rows {
			return fmt.Errorf("column `%s` has %d values for %d rows", each.name, values.Len(), made.rows)
		}
		made.rows = values.Len()
		for index := range values.Len() {
			if err := each.add(values.Index(index).Interface()); err != nil {
				if areAligned {
					running.row = index
				}
				return fmt.Errorf("column `%s`: %w", each.name, err)
			}
		}
	}
	made.flush()
	return nil
}

func emitTable(arrays Arrays, err error) error {
	if err != nil || arrays == nil {
		return err
	}
	return emitArrays(arrays, 0, false)
}

func eachRow(batch Batch, transform func(Row) ([]Values, error)) error {
	made := newPending()
	for row := range batch.Rows() {
		rows, err := transform(row)
		var rejection Reject
		if errors.As(err, &rejection) {
			row.Reject(err.Error())
			continue
		} else if err != nil {
			return err
		}
		for _, each := range rows {
			if err := made.addRow(each); err != nil {
				return err
			}
			made.parents = append(made.parents, uint32(row.Index))
		}
		if made.rows >= rowsABatch {
			made.flush()
		}
	}
	made.flush()
	return nil
}

// Records takes the rows of a source. Its methods may be called only from the goroutine that runs Read.
type Records struct {
	made *pending
	// seen counts the rows and rejections of the file.
	seen int
	// pause ends the host's current call with an error or none, and returns in its next one.
	pause func(error) bool
}

// Add adds a row. If that does not fit the plan, the run fails and Add does not return.
func (r *Records) Add(row Values) {
	if err := r.made.addRow(row); err != nil {
		r.pause(err)
	}
	r.count()
}

// Reject sets a record aside.
func (r *Records) Reject(reason string) {
	hostReject(r.seen+1, reason)
	r.count()
}

func (r *Records) count() {
	r.seen++
	if r.made.rows >= rowsABatch || hostIsDue() {
		r.made.flush()
		r.pause(nil)
	}
	running.row = r.made.rows
}
