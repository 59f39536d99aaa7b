package workload

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// Scenario is a kind of query on a database with a history.
type Scenario struct {
	Name string
	DB   Database
	// Changing names the table, if any, that held only the part Analyzed at the
	// last ANALYZE, and holds the part Live during training.
	Changing       string
	Analyzed, Live Part
	// Shifted, if set, is what it holds after training, when Recovery more observations come.
	Shifted Part

	Queries      Generator
	Observations int
	// Empties is the largest fraction of its queries that match no row; 0 means a tenth.
	Empties float64
	// Extended lists the table and the column sets that extended statistics could serve.
	Extended map[string][]string
}

// Recovery is how many observations follow a shift.
const Recovery = 100

// At returns the database while the changing table holds the given part.
func (s *Scenario) At(p Part) Database {
	db := slices.Clone(s.DB)
	if s.Changing != "" {
		db[db.ID(s.Changing)] = db[db.ID(s.Changing)].Part(p)
	}
	return db
}

// Shifts reports whether the data changes after training.
func (s *Scenario) Shifts() bool { return s.Shifted != Part{} }

// Split draws the queries to learn from, those that follow a shift, and those to
// test on. No query occurs twice.
func (s *Scenario) Split(seed uint64, tests int) (train, recovery, test []model.Feedback) {
	r, seen, db := rand.New(rand.NewPCG(seed, 2)), map[string]bool{}, s.At(s.Live)
	empties := cmp.Or(s.Empties, 0.1)
	train = Draw(s.Queries, r, db, s.Observations, empties, seen)
	if s.Shifts() {
		db = s.At(s.Shifted)
		recovery = Draw(s.Queries, r, db, Recovery, empties, seen)
	}
	return train, recovery, Draw(s.Queries, r, db, tests, empties, seen)
}

// Errors are quantiles of the q-error.
type Errors struct{ P50, P95, P99 float64 }

// Score compares the estimates with the true counts.
func Score(test []model.Feedback, estimates []float64) Errors {
	errors := make([]float64, len(test))
	for i, f := range test {
		errors[i] = model.QError(estimates[i], f.Rows)
	}
	slices.Sort(errors)
	rank := func(p float64) float64 { return errors[int(math.Ceil(p*float64(len(errors))))-1] }
	return Errors{rank(0.5), rank(0.95), rank(0.99)}
}

// ShopScenarios are the scenarios on a database from Shop.
func ShopScenarios(db Database) []Scenario {
	ranges := Around(0.001)
	sets := []string{"total tax", "created shipped", "quantity total", "weight distance", "quantity weight total", "created total tax"}
	mixed := []string{"status created", "status created total", "tenant total"}
	joins := Joining(map[string]string{
		"customers": "joined points tier age", "orders": "created total quantity status", "items": "paid",
		"products": "category price rating", "tickets": "priority opened",
	}, Anywhere, 4,
		"orders.customer_id=customers.id", "items.order_id=orders.id", "items.product_id=products.id", "tickets.customer_id=customers.id",
		"orders.customer_id=customers.id items.order_id=orders.id", "orders.customer_id=customers.id tickets.customer_id=customers.id",
		"items.order_id=orders.id items.product_id=products.id", "orders.customer_id=customers.id items.order_id=orders.id items.product_id=products.id")
	scenarios := []Scenario{
		{Name: "stale", Changing: "orders", Analyzed: Part{0, 70}, Live: Part{0, 100}, Queries: On("orders", ranges, "created"), Observations: 200},
		{Name: "correlated", Queries: On("orders", Fitting, sets...), Observations: 1000, Extended: map[string][]string{"orders": sets}},
		{Name: "joins", Queries: joins, Observations: 300, Extended: map[string][]string{
			"customers": {"joined points tier age"}, "orders": {"created total quantity status"}, "products": {"category price rating"},
		}},
		{
			Name: "groups", Queries: Grouped(On("orders", ranges, "created", "total"), "customer_id"), Observations: 200,
			Extended: map[string][]string{"orders": {"created customer_id", "total customer_id"}},
		},
		{
			Name: "shift", Changing: "orders", Analyzed: Part{0, 60}, Live: Part{0, 60}, Shifted: Part{30, 100},
			Queries: On("orders", ranges, "total"), Observations: 300,
		},
		{Name: "fresh", Queries: Mix(On("orders", ranges, "created", "total", "distance"), On("orders", Fitting, "created distance")), Observations: 200},
		{
			Name: "tenants", Changing: "orders", Analyzed: Part{0, 70}, Live: Part{0, 100}, Queries: On("orders", Fitting, "tenant created"),
			Observations: 1000, Extended: map[string][]string{"orders": {"tenant created"}},
		},
		{Name: "prices", Queries: On("products", Fitting, "category price"), Observations: 200, Extended: map[string][]string{"products": {"category price"}}},
		{Name: "pair", Queries: On("orders", Anywhere, "total tax"), Observations: 200, Extended: map[string][]string{"orders": {"total tax"}}},
		{
			Name: "combinations", Queries: Mix(
				On("customers", Unrelated(Equal), "tier points"), On("orders", Unrelated(Fitting), "status shipped", "status created", "status created total"),
				On("customers", Unrelated(Fitting), "tier points age"),
			), Observations: 300, Empties: 0.5,
			Extended: map[string][]string{"customers": {"tier points age"}, "orders": {"status shipped created total"}},
		},
		{
			Name: "categories", Queries: Mix(On("customers", Equal, "zip city"), On("orders", Fitting, mixed...)), Observations: 1000,
			Extended: map[string][]string{"customers": {"zip city"}, "orders": mixed},
		},
	}
	return named("shop", db, scenarios)
}

// StatsScenarios are the scenarios on a database from ReadStats.
func StatsScenarios(db Database) []Scenario {
	ranges := Around(0.001)
	sets := []string{
		"score viewcount", "answercount viewcount", "creationdate viewcount", "score favoritecount commentcount",
		"creationdate score viewcount", "answercount commentcount viewcount",
	}
	filterable := map[string]string{
		"users": "reputation creationdate views upvotes downvotes", "badges": "date", "postlinks": "creationdate linktypeid", "tags": "count",
		"posts": "posttypeid creationdate score viewcount answercount commentcount favoritecount",
	}
	const owner, badge, link = "posts.owneruserid=users.id ", "badges.userid=users.id ", "postlinks.postid=posts.id "
	graphs := []string{
		owner, badge, link, "tags.excerptpostid=posts.id " + owner,
		owner + badge, link + owner, "postlinks.relatedpostid=posts.id " + owner, link + owner + badge,
	}
	joined := map[string][]string{"posts": {filterable["posts"]}, "users": {filterable["users"]}}
	scenarios := []Scenario{
		{Name: "stale", Changing: "posts", Analyzed: Part{0, 70}, Live: Part{0, 100}, Queries: On("posts", ranges, "creationdate"), Observations: 200},
		{Name: "correlated", Queries: On("posts", Fitting, sets...), Observations: 1000, Extended: map[string][]string{"posts": sets}},
		{Name: "independent_bounds", Queries: On("posts", Anywhere, sets...), Observations: 1000, Extended: map[string][]string{"posts": sets}},
		{Name: "pair", Queries: On("posts", Anywhere, "score favoritecount"), Observations: 200, Extended: map[string][]string{"posts": {"score favoritecount"}}},
		{Name: "joins", Queries: Joining(filterable, Anywhere, 4, graphs...), Observations: 300, Extended: joined},
		{Name: "trimmed_joins", Queries: Joining(filterable, Trimming, 7, graphs...), Observations: 300, Extended: joined},
		{
			Name: "groups", Queries: Grouped(On("posts", ranges, "creationdate", "viewcount"), "owneruserid"), Observations: 200,
			Extended: map[string][]string{"posts": {"creationdate owneruserid", "viewcount owneruserid"}},
		},
		{
			Name: "shift", Changing: "posts", Analyzed: Part{0, 60}, Live: Part{0, 60}, Shifted: Part{30, 100},
			Queries: On("posts", ranges, "creationdate"), Observations: 300,
		},
		{Name: "values", Queries: On("posts", Equal, "viewcount", "owneruserid"), Observations: 300},
		{Name: "fresh", Queries: Mix(On("posts", ranges, "creationdate", "viewcount"), On("users", ranges, "creationdate"), On("badges", ranges, "date")), Observations: 200},
	}
	return named("stats", db, scenarios)
}

func named(prefix string, db Database, scenarios []Scenario) []Scenario {
	for i := range scenarios {
		scenarios[i].Name, scenarios[i].DB = prefix+"_"+scenarios[i].Name, db
	}
	return scenarios
}
