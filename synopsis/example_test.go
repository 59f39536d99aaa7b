package synopsis_test

import (
	"fmt"
	"log"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
)

func Example() {
	// Sales rise for fifty days, and then drop to a steady 20 a day.
	var points []synopsis.Point
	for day := 1.0; day <= 100; day++ {
		sales := 20.0
		if day <= 50 {
			sales = 3 * day
		}
		points = append(points, synopsis.Point{Value: day, Frequency: sales})
	}
	data, err := synopsis.NewDistribution(points)
	if err != nil {
		log.Fatal(err)
	}
	s, err := spline.Build(data, 8, spline.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d numbers stored\n", s.Size())
	fmt.Printf("day 40: %.0f rows\n", s.Equal(40))
	fmt.Printf("days 49 to 52: %.0f rows in %.0f groups\n", s.Range(49, 52), s.Distinct(49, 52))
	// Output:
	// 8 numbers stored
	// day 40: 120 rows
	// days 49 to 52: 337 rows in 4 groups
}
