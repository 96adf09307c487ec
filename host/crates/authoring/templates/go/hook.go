// Logs each event.
package main

import "airlock"

type Config struct{}

func announce(event map[string]any, _ Config) error {
	airlock.Log(airlock.Info, "heard %s", event["event"])
	return nil
}

func init() {
	airlock.Register(airlock.Hook[Config]{Notify: announce})
}

// The host calls the component, and never this.
func main() {}
