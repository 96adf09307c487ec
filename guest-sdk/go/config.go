package airlock

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"strings"
	"time"
)

var durationType = reflect.TypeFor[time.Duration]()

// setting is a field of a config struct.
type setting struct {
	key        string
	dataType   reflect.Type
	isOptional bool
}

func settingsOf(config reflect.Type) []setting {
	var settings []setting
	for _, field := range reflect.VisibleFields(config) {
		key, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if !field.IsExported() || field.Anonymous || key == "-" {
			continue
		}
		if key == "" {
			key = strings.ToLower(field.Name)
		}
		isOptional := field.Type.Kind() == reflect.Pointer || strings.Contains(options, "omit")
		settings = append(settings, setting{key, field.Type, isOptional})
	}
	return settings
}

func configSchema[C any]() (map[string]any, error) {
	return schemaOf(reflect.TypeFor[C]())
}

func schemaOf(dataType reflect.Type) (map[string]any, error) {
	zero := reflect.Zero(dataType)
	switch kind := dataType.Kind(); {
	case dataType == durationType:
		return map[string]any{"type": "integer", "format": "duration"}, nil
	case kind == reflect.String:
		return map[string]any{"type": "string"}, nil
	case kind == reflect.Bool:
		return map[string]any{"type": "boolean"}, nil
	case zero.CanInt() || zero.CanUint():
		return map[string]any{"type": "integer"}, nil
	case zero.CanFloat():
		return map[string]any{"type": "number"}, nil
	case kind == reflect.Interface:
		return map[string]any{}, nil
	case kind == reflect.Pointer:
		return schemaOf(dataType.Elem())
	case kind == reflect.Slice:
		items, err := schemaOf(dataType.Elem())
		return map[string]any{"type": "array", "items": items}, err
	case kind == reflect.Map:
		members, err := schemaOf(dataType.Elem())
		return map[string]any{"type": "object", "additionalProperties": members}, err
	case kind == reflect.Struct:
		return structSchema(dataType)
	}
	return nil, fmt.Errorf("a config cannot hold a %s", dataType)
}

func structSchema(config reflect.Type) (map[string]any, error) {
	properties := map[string]any{}
	required := []string{}
	for _, setting := range settingsOf(config) {
		property, err := schemaOf(setting.dataType)
		if err != nil {
			return nil, err
		}
		properties[setting.key] = property
		if !setting.isOptional {
			required = append(required, setting.key)
		}
	}
	return map[string]any{"type": "object", "properties": properties, "required": required}, nil
}

// readConfig fills a config from JSON that the host has checked against the schema.
func readConfig[C any](text []byte, config *C) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var document any
	if err := decoder.Decode(&document); err != nil {
		return err
	}
	converted, err := json.Marshal(inNanoseconds(document, reflect.TypeFor[C]()))
	if err != nil {
		return err
	}
	return json.Unmarshal(converted, config)
}

// inNanoseconds converts the durations in a document, which the host gives in milliseconds.
func inNanoseconds(document any, dataType reflect.Type) any {
	for dataType.Kind() == reflect.Pointer {
		dataType = dataType.Elem()
	}
	switch value := document.(type) {
	case json.Number:
		if milliseconds, err := value.Int64(); err == nil && dataType == durationType {
			return min(milliseconds, math.MaxInt64/int64(time.Millisecond)) * int64(time.Millisecond)
		}
	case []any:
		for index := 0; index < len(value) && dataType.Kind() == reflect.Slice; index++ {
			value[index] = inNanoseconds(value[index], dataType.Elem())
		}
	case map[string]any:
		if dataType.Kind() == reflect.Map {
			for key, member := range value {
				value[key] = inNanoseconds(member, dataType.Elem())
			}
		} else if dataType.Kind() == reflect.Struct {
			for _, setting := range settingsOf(dataType) {
				value[setting.key] = inNanoseconds(value[setting.key], setting.dataType)
			}
		}
	}
	return document
}
