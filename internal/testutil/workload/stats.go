package workload

import (
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"strconv"
	"strings"
	"time"
)

// ReadStats reads five tables of the simplified STATS data set (Han et al., VLDB
// 2022), each from NAME.csv or NAME.csv.gz, in whatever case.
func ReadStats(dir fs.FS) (Database, error) {
	entries, err := fs.ReadDir(dir, ".")
	if err != nil {
		return nil, err
	}
	files := map[string]string{}
	for _, e := range entries {
		files[strings.TrimSuffix(strings.ToLower(e.Name()), ".gz")] = e.Name()
	}
	var db Database
	for _, name := range []string{"users", "posts", "badges", "postlinks", "tags"} {
		file, ok := files[name+".csv"]
		if !ok {
			return nil, fmt.Errorf("there is no %s.csv or %[1]s.csv.gz", name)
		}
		columns, err := readFile(dir, file)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", file, err)
		}
		db = append(db, &Table{Name: name, Columns: columns})
	}
	return db, nil
}

func readFile(dir fs.FS, name string) ([]*Column, error) {
	file, err := dir.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	var text io.Reader = file
	if strings.HasSuffix(name, ".gz") {
		if text, err = gzip.NewReader(file); err != nil {
			return nil, err
		}
	}
	records, err := csv.NewReader(text).ReadAll()
	if err != nil {
		return nil, err
	}
	if len(records) < 2 {
		return nil, errors.New("it has no rows")
	}
	var columns []*Column
	for i, header := range records[0] {
		c := &Column{Name: strings.ToLower(header), Type: Integer}
		if strings.HasSuffix(c.Name, "date") {
			c.Type = Timestamp
		}
		for _, record := range records[1:] {
			x, err := c.parse(record[i])
			if err != nil {
				return nil, fmt.Errorf("column %s: %w", header, err)
			}
			c.Values = append(c.Values, x)
		}
		columns = append(columns, c)
	}
	return columns, nil
}

func (c *Column) parse(cell string) (float64, error) {
	switch {
	case cell == "":
		return math.NaN(), nil
	case c.Type == Timestamp:
		t, err := time.Parse(time.DateTime, cell)
		return float64(t.UnixMicro()), err
	}
	return strconv.ParseFloat(cell, 64)
}
