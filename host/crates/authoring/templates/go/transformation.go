// Adds the length of a text column.
package main

import (
	"unicode/utf8"

	"airlock"
)

type Config struct {
	Column string `json:"column"`
}

func plan(plan *airlock.Plan, config Config) error {
	plan.Reads(config.Column, "string").Makes("length", "long")
	return nil
}

func measure(batch airlock.Batch, config Config) (airlock.Arrays, error) {
	lengths := make([]any, batch.Len())
	for row := range batch.Rows() {
		if word, isThere := row.String(config.Column); isThere {
			lengths[row.Index] = utf8.RuneCountInString(word)
		}
	}
	return airlock.Arrays{"length": lengths}, nil
}

func init() {
	airlock.Register(airlock.Columns[Config]{Plan: plan, Transform: measure})
}

// The host calls the component, and never this.
func main() {}
