// Makes a row of each line.
package main

import (
	"bufio"
	"math"

	"airlock"
)

type Config struct {
	Column string `json:"column"`
}

func plan(plan *airlock.Plan, config Config) error {
	plan.Makes(config.Column, "string")
	return nil
}

func readLines(file airlock.File, out *airlock.Records, config Config) error {
	lines := bufio.NewScanner(file)
	lines.Buffer(make([]byte, 1<<18), math.MaxInt32)
	for lines.Scan() {
		out.Add(airlock.Values{config.Column: lines.Text()})
	}
	return lines.Err()
}

func init() {
	airlock.Register(airlock.Source[Config]{Plan: plan, Read: readLines})
}

// The host calls the component, and never this.
func main() {}
