// Ranks the rows of each team by score, from the number that a server gives plus the one in the side input.
package main

import (
	"strconv"

	"airlock"
)

type Config struct {
	URL string `json:"url"`
}

var ranks = map[int64]int64{}

func plan(plan *airlock.Plan, _ Config) error {
	plan.Reads("team", "long").Reads("score", "long").ReadsSide(1, "bonus", "long").Makes("rank", "long")
	plan.Keyed("team").OrderBy("score", airlock.Descending)
	return nil
}

func rank(row airlock.Row, config Config) ([]airlock.Values, error) {
	team, _ := row.Long("team")
	if _, isKnown := ranks[team]; !isKnown {
		headers := []airlock.Header{{Name: "x-a", Value: "b"}}
		response, err := airlock.Fetch(airlock.Request{Method: "POST", URL: config.URL, Headers: headers, Body: []byte("hi")})
		if err != nil {
			return nil, err
		}
		if ranks[team], err = strconv.ParseInt(string(response.Body), 10, 64); err != nil {
			return nil, err
		}
	}
	ranks[team]++
	bonus := airlock.SideInput(1).Column("bonus")[0].(int64)
	return []airlock.Values{{"rank": ranks[team] + bonus}}, nil
}

func init() {
	about := airlock.About{Powers: []string{"http"}}
	airlock.Register(airlock.Rows[Config]{About: about, Plan: plan, Transform: rank})
}

func main() {}
