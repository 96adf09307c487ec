// The conformance component: `copies` of each row, the price a cent higher and the time a microsecond later.
package main

import (
	"errors"
	"math/big"
	"slices"
	"time"

	"airlock"
)

type Config struct {
	Columns []string `json:"columns"`
}

func plan(plan *airlock.Plan, config Config) error {
	plan.Reads("copies", "long").Reads("price", "decimal(38,2)").Reads("at", "timestamp")
	plan.Makes("dearer", "decimal(38,2)").Makes("later", "timestamp")
	for _, name := range config.Columns {
		plan.Reads(name, airlock.AnyType).MakesLike("new_"+name, name)
	}
	return nil
}

func transform(row airlock.Row, config Config) ([]airlock.Values, error) {
	copies, isStated := row.Long("copies")
	switch {
	case !isStated:
		copies = 1
	case copies < 0:
		return nil, airlock.Reject("fewer than none")
	case copies == 13:
		panic("unlucky")
	case copies == 14:
		return nil, errors.New("too many")
	}
	made := airlock.Values{"dearer": nil, "later": nil}
	if price, isThere := airlock.Get[airlock.Decimal](row, "price"); isThere {
		made["dearer"] = airlock.Decimal{Unscaled: new(big.Int).Add(price.Unscaled, big.NewInt(1)), Scale: price.Scale}
	}
	if at, isThere := row.Time("at"); isThere {
		made["later"] = at.Add(time.Microsecond)
	}
	for _, name := range config.Columns {
		made["new_"+name] = row.Value(name)
	}
	return slices.Repeat([]airlock.Values{made}, int(copies)), nil
}

func init() {
	airlock.Register(airlock.Rows[Config]{Plan: plan, Transform: transform})
}

func main() {}
