package airlock

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// widths has the bytes of a value, for the types in which those are fixed.
var widths = map[string]int{
	"integer": 4, "float": 4, "date": 4, "long": 8, "double": 8, "time": 8, "timestamp": 8, "decimal": 16,
}

// builder gathers a column in Arrow's layout. After an error it is of no more use.
type builder struct {
	column
	counts                    node
	validity, offsets, values []byte
	parts                     []*builder
}

func newBuilder(of column) *builder {
	built := &builder{column: of}
	if built.hasOffsets() {
		built.offsets = make([]byte, 4)
	}
	for _, child := range of.children {
		built.parts = append(built.parts, newBuilder(child))
	}
	return built
}

func (b *builder) hasOffsets() bool {
	return b.typeName == "string" || b.typeName == "binary" || b.typeName == "array" || b.typeName == "map"
}

func (b *builder) addTo(out *layout) {
	out.nodes = append(out.nodes, b.counts)
	out.buffers = append(out.buffers, b.validity)
	if b.hasOffsets() {
		out.buffers = append(out.buffers, b.offsets)
	}
	if len(b.parts) == 0 && b.typeName != "struct" {
		out.buffers = append(out.buffers, b.values)
	}
	for _, part := range b.parts {
		part.addTo(out)
	}
}

func appendBit(bits []byte, index uint32, isSet bool) []byte {
	if index%8 == 0 {
		bits = append(bits, 0)
	}
	if isSet {
		bits[index/8] |= 1 << (index % 8)
	}
	return bits
}

func (b *builder) add(value any) error {
	found := reflect.ValueOf(value)
	for found.Kind() == reflect.Pointer {
		found = found.Elem()
	}
	var err error
	if found.IsValid() {
		err = b.addValue(found)
	} else {
		err = b.addNull()
	}
	if b.hasOffsets() {
		end := uint32(len(b.values))
		if len(b.parts) > 0 {
			end = b.parts[0].counts.length
		}
		b.offsets = little.AppendUint32(b.offsets, end)
	}
	b.validity = appendBit(b.validity, b.counts.length, found.IsValid())
	b.counts.length++
	return err
}

func (b *builder) addNull() error {
	b.counts.nullCount++
	switch b.typeName {
	case "boolean":
		b.values = appendBit(b.values, b.counts.length, false)
	case "struct":
		for _, part := range b.parts {
			if err := part.add(nil); err != nil {
				return err
			}
		}
	default:
		b.values = append(b.values, make([]byte, widths[b.typeName])...)
	}
	return nil
}

func (b *builder) addValue(value reflect.Value) error {
	kind := value.Kind()
	switch name := b.typeName; {
	case name == "string" && kind == reflect.String:
		if !utf8.ValidString(value.String()) {
			return fmt.Errorf("%.80q is not UTF-8", value.String())
		}
		b.values = append(b.values, value.String()...)
	case name == "binary" && kind == reflect.Slice && value.Type().Elem().Kind() == reflect.Uint8:
		b.values = append(b.values, value.Bytes()...)
	case name == "boolean" && kind == reflect.Bool:
		b.values = appendBit(b.values, b.counts.length, value.Bool())
	case name == "float" && value.CanFloat():
		b.values = little.AppendUint32(b.values, math.Float32bits(float32(value.Float())))
	case name == "double" && value.CanFloat():
		b.values = little.AppendUint64(b.values, math.Float64bits(value.Float()))
	case name == "decimal":
		return b.addDecimal(value)
	case name == "array" && (kind == reflect.Slice || kind == reflect.Array):
		for index := range value.Len() {
			if err := b.parts[0].add(value.Index(index).Interface()); err != nil {
				return err
			}
		}
	case name == "map":
		return b.addMap(value)
	case name == "struct" && value.CanConvert(reflect.TypeFor[Values]()):
		return addFields(b.parts, value.Convert(reflect.TypeFor[Values]()).Interface().(Values), "its type")
	default:
		return b.addWholeNumber(value)
	}
	return nil
}

func (b *builder) wrongType(value reflect.Value) error {
	return fmt.Errorf("%.80s, a %s, is not of type %s", fmt.Sprint(value), value.Type(), b.typeName)
}

// wholeNumber is what is stored for a value, if its type is one of those that are stored as integers.
func wholeNumber(typeName string, value reflect.Value) (int64, bool) {
	switch typed := value.Interface().(type) {
	case time.Time:
		if typeName == "date" {
			year, month, day := typed.Date()
			return time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Unix() / secondsADay, true
		}
		return typed.UnixMicro(), typeName == "timestamp"
	case time.Duration:
		return typed.Microseconds(), typeName == "time" && typed >= 0 && typed < 24*time.Hour
	}
	isNumber := typeName == "integer" || typeName == "long"
	if value.CanInt() {
		return value.Int(), isNumber
	}
	if value.CanUint() {
		return int64(value.Uint()), isNumber && value.Uint() <= math.MaxInt64
	}
	return 0, false
}

func (b *builder) addWholeNumber(value reflect.Value) error {
	number, isRight := wholeNumber(b.typeName, value)
	switch {
	case isRight && widths[b.typeName] == 8:
		b.values = little.AppendUint64(b.values, uint64(number))
	case isRight && int64(int32(number)) == number:
		b.values = little.AppendUint32(b.values, uint32(number))
	default:
		return b.wrongType(value)
	}
	return nil
}

func (b *builder) addDecimal(value reflect.Value) error {
	exact := new(big.Rat)
	isRight := false
	if decimal, isDecimal := value.Interface().(Decimal); isDecimal {
		exact, isRight = decimal.Rat(), true
	} else if value.Kind() == reflect.String || value.CanInt() || value.CanUint() {
		// big.Rat would also read a fraction, or a number in another base.
		text := fmt.Sprint(value)
		_, isRight = exact.SetString(text)
		isRight = isRight && strings.Trim(text, "+-.0123456789") == ""
	}
	if !isRight {
		return b.wrongType(value)
	}
	exact.Mul(exact, powerOfTen(b.scale))
	if !exact.IsInt() {
		return fmt.Errorf("%v has more than %d digits after the point; round it first", value, b.scale)
	}
	if exact.Num().BitLen() > 127 {
		return fmt.Errorf("%v has too many digits", value)
	}
	stored := new(big.Int).Mod(exact.Num(), decimalRange).FillBytes(make([]byte, 16))
	slices.Reverse(stored)
	b.values = append(b.values, stored...)
	return nil
}

func (b *builder) addMap(value reflect.Value) error {
	entries, areEntries := value.Interface().([]Entry)
	if value.Kind() == reflect.Map {
		for key, member := range value.Seq2() {
			entries = append(entries, Entry{key.Interface(), member.Interface()})
		}
		// A Go map has no order, and a run should give the same bytes each time.
		slices.SortFunc(entries, func(left, right Entry) int {
			return strings.Compare(fmt.Sprint(left.Key), fmt.Sprint(right.Key))
		})
	} else if !areEntries {
		return b.wrongType(value)
	}
	for _, entry := range entries {
		if entry.Key == nil {
			return errors.New("a map's key cannot be null")
		}
		if err := b.parts[0].add(Values{"key": entry.Key, "value": entry.Value}); err != nil {
			return err
		}
	}
	return nil
}

// checkNames fails unless `named` has a key for each builder, and no other. `owner` is what has listed those.
func checkNames(builders []*builder, named map[string]any, owner string) error {
	for _, each := range builders {
		if _, isThere := named[each.name]; !isThere {
			return fmt.Errorf("`%s` is missing; use nil for a null", each.name)
		}
	}
	if len(named) == len(builders) {
		return nil
	}
	for name := range named {
		if !slices.ContainsFunc(builders, func(each *builder) bool { return each.name == name }) {
			return fmt.Errorf("`%s` is not in %s", name, owner)
		}
	}
	return nil
}

func addFields(builders []*builder, values Values, owner string) error {
	if err := checkNames(builders, values, owner); err != nil {
		return err
	}
	for _, each := range builders {
		if err := each.add(values[each.name]); err != nil {
			return fmt.Errorf("`%s`: %w", each.name, err)
		}
	}
	return nil
}
