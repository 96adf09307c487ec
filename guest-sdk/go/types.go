package airlock

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Values is a row that a component makes, or a struct: values by name.
type Values map[string]any

// Arrays is the columns that a component makes: by name, a slice of any type with a value for each row.
type Arrays map[string]any

// Entry is a key of a map, and its value.
type Entry struct {
	Key, Value any
}

// Decimal is the number Unscaled / 10^Scale.
type Decimal struct {
	Unscaled *big.Int
	Scale    int
}

func powerOfTen(exponent int) *big.Rat {
	power := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(max(exponent, -exponent))), nil)
	if exponent < 0 {
		return new(big.Rat).SetFrac(big.NewInt(1), power)
	}
	return new(big.Rat).SetInt(power)
}

// Rat is its exact value.
func (d Decimal) Rat() *big.Rat {
	value := new(big.Rat)
	if d.Unscaled != nil {
		value.SetInt(d.Unscaled)
	}
	return value.Quo(value, powerOfTen(d.Scale))
}

// String is its text, such as "12.50".
func (d Decimal) String() string {
	return d.Rat().FloatString(max(d.Scale, 0))
}

// column is a name and a contract type. An array has one child; a map has one, the struct of its key and value.
type column struct {
	name     string
	typeName string
	scale    int
	children []column
}

var typeToken = regexp.MustCompile("`(?:[^`]|``)*`|[<>(),:]|[^<>(),:`]+")

// typeReader reads a type as the host writes it, such as `array<decimal(9,2)>`.
type typeReader struct {
	tokens []string
}

func (r *typeReader) next() string {
	if len(r.tokens) == 0 {
		return ">"
	}
	token := r.tokens[0]
	r.tokens = r.tokens[1:]
	return strings.TrimSpace(token)
}

func (r *typeReader) fieldName() string {
	name := r.next()
	r.next()
	if strings.HasPrefix(name, "`") {
		return strings.ReplaceAll(name[1:len(name)-1], "``", "`")
	}
	return name
}

func (r *typeReader) read(name string) (column, error) {
	found := column{name: name, typeName: r.next()}
	switch found.typeName {
	case "string", "binary", "integer", "long", "float", "double", "boolean", "date", "time", "timestamp":
		return found, nil
	case "decimal":
		// The tokens are "(", the precision, ",", the scale and ")".
		parts := []string{r.next(), r.next(), r.next(), r.next(), r.next()}
		scale, err := strconv.Atoi(parts[3])
		found.scale = scale
		return found, err
	case "array", "map", "struct":
		return r.readChildren(found)
	}
	return found, fmt.Errorf("%s is not a contract type; cast the column to one", found.typeName)
}

func (r *typeReader) readChildren(parent column) (column, error) {
	for r.next() != ">" {
		if len(r.tokens) > 0 && r.tokens[0] == ">" {
			continue
		}
		name := "key"
		if parent.typeName == "struct" {
			name = r.fieldName()
		} else if len(parent.children) > 0 {
			name = "value"
		}
		child, err := r.read(name)
		if err != nil {
			return parent, err
		}
		parent.children = append(parent.children, child)
	}
	if parent.typeName == "map" {
		parent.children = []column{{name: "entries", typeName: "struct", children: parent.children}}
	}
	return parent, nil
}

func columnsOf(from schema) ([]column, error) {
	var columns []column
	for _, field := range from.Fields {
		reader := typeReader{typeToken.FindAllString(field.Type, -1)}
		found, err := reader.read(field.Name)
		if err != nil {
			return nil, fmt.Errorf("column `%s`: %w", field.Name, err)
		}
		columns = append(columns, found)
	}
	return columns, nil
}
