package workload

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strconv"
	"time"
)

// ReadTravel reads airports.csv, zipcodes.csv and flights-20k.json of the Vega data sets.
func ReadTravel(dir fs.FS) (Database, error) {
	airports, err := readCSV(dir, "airports.csv", "iata", "name", "city", "state", "country", "latitude", "longitude")
	if err != nil {
		return nil, err
	}
	zips, err := readCSV(dir, "zipcodes.csv", "zip_code", "latitude", "longitude", "city", "state", "county")
	if err != nil {
		return nil, err
	}
	codes, names := dictionary{}, dictionary{}
	place := func(more ...*Column) []*Column {
		return append([]*Column{{Name: "city", Type: Text}, {Name: "state", Type: Text}, {Name: "latitude", Type: Float}, {Name: "longitude", Type: Float}}, more...)
	}
	db := Database{
		newTable("airports", len(airports), place(), func(row int) []float64 {
			a := airports[row]
			codes[a[0]] = float64(row)
			return []float64{names.number(a[2] + a[3]), names.number(a[3]), numberOrNull(a[5]), numberOrNull(a[6])}
		}),
		newTable("zipcodes", len(zips), place(&Column{Name: "county", Type: Text}, &Column{Name: "zip", Type: Integer}), func(row int) []float64 {
			z := zips[row]
			return []float64{names.number(z[3] + z[4]), names.number(z[4]), numberOrNull(z[1]), numberOrNull(z[2]), names.number(z[5]), numberOrNull(z[0])}
		}),
	}
	flights, err := readFlights(dir, codes)
	return append(db, flights), err
}

// dictionary numbers texts as they come.
type dictionary map[string]float64

func (d dictionary) number(text string) float64 {
	if _, known := d[text]; !known {
		d[text] = float64(len(d))
	}
	return d[text]
}

func numberOrNull(text string) float64 {
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return math.NaN()
	}
	return x
}

func readCSV(dir fs.FS, name string, header ...string) ([][]string, error) {
	text, err := fs.ReadFile(dir, name)
	if err != nil {
		return nil, err
	}
	records, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	if len(records) < 2 || !slices.Equal(records[0], header) {
		return nil, fmt.Errorf("%s must have rows under the columns %v", name, header)
	}
	return records[1:], nil
}

func readFlights(dir fs.FS, airports dictionary) (*Table, error) {
	const name = "flights-20k.json"
	text, err := fs.ReadFile(dir, name)
	if err != nil {
		return nil, err
	}
	var flights []struct {
		Date, Origin, Destination string
		Delay, Distance           float64
	}
	if err := json.Unmarshal(text, &flights); err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	columns := []*Column{
		{Name: "departure", Type: Timestamp}, {Name: "delay", Type: Integer}, {Name: "distance", Type: Integer},
		{Name: "origin", Type: Integer}, {Name: "destination", Type: Integer},
	}
	return newTable("flights", len(flights), columns, func(row int) []float64 {
		f := flights[row]
		at, err := time.Parse("2006/01/02 15:04", f.Date)
		return []float64{nullUnless(err == nil, float64(at.UnixMicro())), f.Delay, f.Distance, airports.number(f.Origin), airports.number(f.Destination)}
	}), nil
}

// TravelScenarios are the scenarios on a database from ReadTravel. They show how the
// model does on other data than its own, so nothing may be tuned on them.
func TravelScenarios(db Database) []Scenario {
	ranges := Around(0.001)
	sets := []string{"latitude longitude", "zip longitude", "zip latitude longitude"}
	mixed := []string{"state county", "state latitude", "state zip"}
	joins := Joining(map[string]string{"airports": "state latitude longitude", "flights": "departure delay distance", "zipcodes": "zip latitude"}, Anywhere, 3,
		"flights.origin=airports.id", "flights.destination=airports.id", "zipcodes.city=airports.city", "flights.origin=airports.id zipcodes.city=airports.city")
	return named("travel", db, []Scenario{
		{Name: "stale", Changing: "flights", Analyzed: Part{0, 70}, Live: Part{0, 100}, Queries: On("flights", ranges, "departure"), Observations: 200},
		{Name: "correlated", Queries: On("zipcodes", Fitting, sets...), Observations: 1000, Extended: map[string][]string{"zipcodes": sets}},
		{Name: "pair", Queries: On("zipcodes", Anywhere, "zip longitude"), Observations: 200, Extended: map[string][]string{"zipcodes": {"zip longitude"}}},
		{Name: "categories", Queries: On("zipcodes", Fitting, mixed...), Observations: 1000, Extended: map[string][]string{"zipcodes": mixed}},
		{
			Name: "combinations", Queries: On("zipcodes", Unrelated(Fitting), mixed[1:]...), Observations: 300, Empties: 0.5,
			Extended: map[string][]string{"zipcodes": mixed[1:]},
		},
		{Name: "joins", Queries: joins, Observations: 300, Extended: map[string][]string{
			"airports": {"state latitude longitude"}, "flights": {"departure delay distance"}, "zipcodes": {"zip latitude"},
		}},
		{Name: "groups", Queries: Grouped(On("zipcodes", ranges, "zip", "latitude"), "county"), Observations: 200},
	})
}
