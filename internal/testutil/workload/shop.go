package workload

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// newTable makes a table with an id, and the columns that fill gives values for.
func newTable(name string, rows int, columns []*Column, fill func(row int) []float64) *Table {
	t := &Table{Name: name, Columns: append([]*Column{{Name: "id", Type: Integer}}, columns...)}
	for row := range rows {
		for i, x := range append([]float64{float64(row)}, fill(row)...) {
			t.Columns[i].Values = append(t.Columns[i].Values, x)
		}
	}
	return t
}

// weighted returns a function that draws indexes in proportion to their weights.
func weighted(r *rand.Rand, n int, weight func(i int) float64) func() int {
	sums, sum := make([]float64, n), 0.0
	for i := range sums {
		sum += weight(i)
		sums[i] = sum
	}
	return func() int {
		i, _ := slices.BinarySearch(sums, r.Float64()*sum)
		return i
	}
}

func day(days float64) float64 {
	return float64(time.Date(2022, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro()) + math.Round(days*86400)*1e6
}

func cents(x float64) float64 { return math.Round(x*100) / 100 }

func nullUnless(present bool, x float64) float64 {
	if !present {
		return math.NaN()
	}
	return x
}

// Shop generates a shop with the given number of orders. Its columns depend on
// one another in several ways, most of them unlike the model's own assumptions:
// by sums, thresholds, clusters, cycles and lookups.
func Shop(seed uint64, orders int) Database {
	r := rand.New(rand.NewPCG(seed, 1))
	customers, activity := shopCustomers(r, orders/8)
	products := newTable("products", orders/50, []*Column{{Name: "category", Type: Text}, {Name: "price", Type: Float}, {Name: "rating", Type: Integer}},
		func(int) []float64 {
			category := math.Floor(12 * r.Float64() * r.Float64())
			return []float64{category, cents(math.Exp(1 + math.Mod(category*7, 5)*0.7 + 0.6*r.NormFloat64())), float64(10 + r.IntN(41))}
		})
	buyer := weighted(r, len(activity), func(i int) float64 { return activity[i] })
	sales := shopOrders(r, orders, buyer, customers)
	price, rating, quantity := products.Column("price").Values, products.Column("rating").Values, sales.Column("quantity").Values
	product := weighted(r, len(price), func(i int) float64 { return rating[i] * rating[i] * rating[i] / math.Sqrt(price[i]) * r.ExpFloat64() })
	order := weighted(r, orders, func(i int) float64 { return quantity[i] })
	items := newTable("items", orders*3/2, []*Column{{Name: "order_id", Type: Integer}, {Name: "product_id", Type: Integer}, {Name: "paid", Type: Float}},
		func(int) []float64 {
			p := product()
			return []float64{float64(order()), float64(p), cents(price[p] * (1 - 0.4*r.Float64()))}
		})
	tickets := newTable("tickets", orders/5, []*Column{{Name: "customer_id", Type: Integer}, {Name: "priority", Type: Integer}, {Name: "opened", Type: Timestamp}},
		func(int) []float64 {
			c := pick(r, []int{buyer(), r.IntN(len(activity))})
			return []float64{float64(c), min(math.Floor(customers.Column("tier").Values[c]+2*r.Float64()), 4), day(1000 * math.Sqrt(r.Float64()))}
		})
	return Database{customers, products, sales, items, tickets}
}

func shopCustomers(r *rand.Rand, n int) (t *Table, activity []float64) {
	zip := weighted(r, 1500, func(i int) float64 { return 1 / float64(i+40) })
	columns := []*Column{
		{Name: "joined", Type: Timestamp}, {Name: "points", Type: Integer}, {Name: "tier", Type: Integer},
		{Name: "age", Type: Integer}, {Name: "zip", Type: Text}, {Name: "city", Type: Text},
	}
	return newTable("customers", n, columns, func(row int) []float64 {
		since, age := float64(row)/float64(n), 18+r.IntN(30)+r.IntN(30)
		a := min(math.Pow(1-r.Float64(), -1/1.3), 300) * (1.3 - since)
		if age > 30 && age < 45 {
			a *= 2
		}
		activity = append(activity, a)
		points, z := math.Floor(40*a*r.ExpFloat64()), zip()
		tier := min(math.Floor(math.Log10(points+1)), 3)
		return []float64{day(1000*since - 300), points, tier, nullUnless(r.IntN(5) > 0, float64(age)), float64(z), float64(z * 7 % 60)}
	}), activity
}

func shopOrders(r *rand.Rand, n int, buyer func() int, customers *Table) *Table {
	columns := []*Column{
		{Name: "customer_id", Type: Integer}, {Name: "tenant", Type: Text}, {Name: "created", Type: Timestamp},
		{Name: "shipped", Type: Timestamp}, {Name: "quantity", Type: Integer}, {Name: "total", Type: Float},
		{Name: "tax", Type: Float}, {Name: "weight", Type: Float}, {Name: "distance", Type: Integer}, {Name: "status", Type: Text},
	}
	tenant := weighted(r, 400, func(i int) float64 { return 1 / float64(i+3) })
	// Trade grows, swings with the seasons and has a few days of sales.
	when := weighted(r, 1000, func(d int) float64 {
		busy := (1 + float64(d)/300) * (1.5 + math.Sin(float64(d)/58))
		if d%170 < 6 {
			busy *= 4
		}
		return busy
	})
	days := make([]float64, n)
	for i := range days {
		days[i] = float64(when()) + r.Float64()
	}
	slices.Sort(days)
	tier := customers.Column("tier").Values
	return newTable("orders", n, columns, func(row int) []float64 {
		customer, d := buyer(), days[row]
		quantity := 1 + math.Floor(r.ExpFloat64()*(1+tier[customer]))
		total := cents(quantity * math.Exp(2.5+0.7*r.NormFloat64()))
		if d > 850 && r.IntN(2) == 0 { // A flat-rate offer.
			total = cents(200 + 40*r.Float64())
		}
		depot := r.IntN(4)
		weight := cents(quantity * math.Abs([]float64{1, 6, 2.5, 12}[depot]+r.NormFloat64()))
		distance := math.Floor(math.Abs(float64(200*depot+100) + 70*r.NormFloat64()))
		status := float64(r.IntN(30) / 28)
		if r.ExpFloat64()*20 > 1000-d {
			status = 2
		}
		return []float64{
			float64(customer), float64(tenant()), day(d), nullUnless(status == 0, day(d+1+r.ExpFloat64()*distance/40)),
			quantity, total, cents(total * pick(r, []float64{0.07, 0.19, 0.19})), weight, distance, status,
		}
	})
}
