package airlock

// Field is a column of an input.
type Field struct {
	Name string `json:"name"`
	// Type is a contract type, such as "array<long>".
	Type     string `json:"type"`
	Nullable bool   `json:"nullable"`
}

type schema struct {
	Fields []Field `json:"fields"`
}

// Direction is the way in which a column is sorted.
type Direction bool

// The directions.
const (
	Ascending  Direction = false
	Descending Direction = true
)

// AnyType reads a column in the type that it has.
const AnyType = ""

type plannedColumn struct {
	Name  string `json:"name"`
	Type  string `json:"type,omitempty"`
	Like  string `json:"like,omitempty"`
	Input int    `json:"input,omitempty"`
}

type sortKey struct {
	Column     string    `json:"column"`
	Descending Direction `json:"descending"`
}

type answer struct {
	Shape     string          `json:"shape"`
	Run       string          `json:"run"`
	Reads     []plannedColumn `json:"reads,omitempty"`
	Makes     []plannedColumn `json:"makes,omitempty"`
	Drops     []string        `json:"drops,omitempty"`
	Keys      []string        `json:"keys,omitempty"`
	OrderBy   []sortKey       `json:"order_by,omitempty"`
	BatchRows *int            `json:"batch_rows,omitempty"`
}

// Plan says what a component reads and makes. Unless told otherwise it is stateless: an instance a core.
type Plan struct {
	answer answer
}

// Reads reads a column as a contract type, or as [AnyType]. The host widens it if need be.
func (p *Plan) Reads(name, dataType string) *Plan {
	return p.ReadsSide(0, name, dataType)
}

// ReadsSide reads a column of a side input, from 1. See [SideInput].
func (p *Plan) ReadsSide(input int, name, dataType string) *Plan {
	p.answer.Reads = append(p.answer.Reads, plannedColumn{Name: name, Type: dataType, Input: input})
	return p
}

// Makes adds a column, or replaces the one of that name.
func (p *Plan) Makes(name, dataType string) *Plan {
	p.answer.Makes = append(p.answer.Makes, plannedColumn{Name: name, Type: dataType})
	return p
}

// MakesLike makes a column of the type in which it reads the column `like`.
func (p *Plan) MakesLike(name, like string) *Plan {
	p.answer.Makes = append(p.answer.Makes, plannedColumn{Name: name, Like: like})
	return p
}

// Drops removes columns that the host would carry.
func (p *Plan) Drops(names ...string) *Plan {
	p.answer.Drops = append(p.answer.Drops, names...)
	return p
}

// Keyed brings all rows of one key to one instance, one after another.
func (p *Plan) Keyed(keys ...string) *Plan {
	p.answer.Run = "keyed"
	p.answer.Keys = append(p.answer.Keys, keys...)
	return p
}

// Single brings all rows to one instance.
func (p *Plan) Single() *Plan {
	p.answer.Run = "single"
	return p
}

// OrderBy sorts the rows of a keyed or single plan, nulls last.
func (p *Plan) OrderBy(column string, direction Direction) *Plan {
	p.answer.OrderBy = append(p.answer.OrderBy, sortKey{column, direction})
	return p
}

// BatchRows limits the rows of a batch, as a sink may need for a server.
func (p *Plan) BatchRows(most int) *Plan {
	p.answer.BatchRows = &most
	return p
}
