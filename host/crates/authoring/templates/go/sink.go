// Writes a line for each value of a column.
package main

import (
	"fmt"
	"io"

	"airlock"
)

type Config struct {
	Column string `json:"column"`
}

func plan(plan *airlock.Plan, config Config) error {
	plan.Reads(config.Column, "string")
	return nil
}

func writeLines(batch airlock.Batch, file io.Writer, config Config) error {
	for row := range batch.Rows() {
		if word, isThere := row.String(config.Column); isThere {
			if _, err := fmt.Fprintln(file, word); err != nil {
				return err
			}
		}
	}
	return nil
}

func init() {
	airlock.Register(airlock.Sink[Config]{Plan: plan, Write: writeLines})
}

// The host calls the component, and never this.
func main() {}
