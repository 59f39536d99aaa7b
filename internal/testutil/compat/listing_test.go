//go:build full

package compat

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

const module = "github.com/pgfeedback/pgfeedback"

// internalMark stands for the package of an internal type, which may move.
const internalMark = "internal"

// jsonPackages hold the types whose JSON form is printed or served.
var jsonPackages = []string{"advisor", "observe", "api", "teach", "doctor", "compare"}

// listing has a line for each thing that a program can rely on.
type listing struct {
	t     *testing.T
	root  string
	lines []string
}

func list(t *testing.T, root string) []string {
	l := &listing{t: t, root: root}
	l.packages()
	binary := filepath.Join(t.TempDir(), "pgfeedback")
	run(t, root, "go", "build", "-o", binary, "./cmd/pgfeedback")
	l.command(binary)
	l.keys()
	l.sources()
	slices.Sort(l.lines)
	return slices.Compact(l.lines)
}

func run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	command := exec.Command(args[0], args[1:]...)
	var stderr strings.Builder
	command.Dir, command.Stderr = dir, &stderr
	out, err := command.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args, err, &stderr)
	}
	return string(out)
}

func (l *listing) add(parts ...string) { l.lines = append(l.lines, strings.Join(parts, " ")) }

func isInternal(p *types.Package) bool { return p != nil && strings.Contains(p.Path(), "/internal/") }

func spell(t types.Type) string {
	if signature, ok := t.(*types.Signature); ok {
		unnamed := func(tuple *types.Tuple) (names []string) {
			for v := range tuple.Variables() {
				names = append(names, spell(v.Type()))
			}
			return names
		}
		return fmt.Sprint("func", unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
	}
	return types.TypeString(t, func(p *types.Package) string {
		if isInternal(p) {
			return internalMark
		}
		return p.Name()
	})
}

func (l *listing) packages() {
	exports := map[string]string{}
	for line := range strings.Lines(run(l.t, l.root, "go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./cmd/pgfeedback", "./synopsis/...")) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for path := range exports {
		if !strings.HasPrefix(path, module) || strings.Contains(path, "/cmd/") {
			continue
		}
		p, err := imports.Import(path)
		if err != nil {
			l.t.Fatal(err)
		}
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				l.object(p, object)
			}
		}
	}
}

func (l *listing) object(p *types.Package, object types.Object) {
	name := p.Name() + "." + object.Name()
	_, isType := object.(*types.TypeName)
	if isType && slices.Contains(jsonPackages, p.Name()) {
		l.jsonFields(name, object.Type())
	}
	switch constant, isConstant := object.(*types.Const); {
	case isInternal(p):
	case isType:
		l.members(name, object.Type())
	case isConstant:
		l.add("go", name, spell(object.Type()), "=", constant.Val().ExactString())
	default:
		l.add("go", name, spell(object.Type()))
	}
}

// members lists fields and methods, and the fields of the internal types of fields.
func (l *listing) members(name string, t types.Type) {
	structure, isStruct := t.Underlying().(*types.Struct)
	if isStruct {
		l.add("go", name, "struct")
		l.fields(name, structure, 0)
	} else {
		// An interface is spelled whole, since a further method breaks those who implement it.
		l.add("go", name, spell(t.Underlying()))
	}
	for selection := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if method := selection.Obj(); method.Exported() {
			l.add("go", name+"."+method.Name(), spell(method.Type()))
		}
	}
}

func (l *listing) fields(name string, structure *types.Struct, depth int) {
	for field := range structure.Fields() {
		if !field.Exported() {
			continue
		}
		l.add("go", name+"."+field.Name(), spell(field.Type()))
		inner, ok := element(field.Type()).Underlying().(*types.Struct)
		if ok && depth < 2 && strings.Contains(spell(field.Type()), internalMark+".") {
			l.fields(name+"."+field.Name(), inner, depth+1)
		}
	}
}

func element(t types.Type) types.Type {
	for {
		container, ok := t.(interface{ Elem() types.Type })
		if !ok {
			return t
		}
		t = container.Elem()
	}
}

func (l *listing) jsonFields(name string, t types.Type) {
	structure, _ := t.Underlying().(*types.Struct)
	for i := 0; structure != nil && i < structure.NumFields(); i++ {
		field := structure.Field(i)
		if key, _, _ := strings.Cut(reflect.StructTag(structure.Tag(i)).Get("json"), ","); key != "" && key != "-" {
			l.add("json", name, key)
		} else if field.Embedded() {
			l.jsonFields(name, field.Type())
		}
	}
}

var (
	flagLine    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)`)
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	route       = regexp.MustCompile(`"((?:GET|POST|PUT|DELETE) /[^" ]*)"|\.handle\(http\.Method(\w+, "[^"]*")`)
	metric      = regexp.MustCompile(`\.(?:gauge|counter)\("(\w+)"`)
)

func (l *listing) command(binary string, words ...string) {
	help := run(l.t, l.root, slices.Concat([]string{binary}, words, []string{"--help"})...)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		l.add(slices.Concat([]string{"flag"}, words, strings.Fields(match[2]+" "+match[1]))...)
	}
	if match := commandList.FindStringSubmatch(help); match != nil {
		for line := range strings.Lines(match[1]) {
			l.command(binary, append(slices.Clone(words), strings.Fields(line)[0])...)
		}
	}
}

// keys reads config.yaml, which another test holds to the settings.
func (l *listing) keys() {
	var sections map[string]yaml.Node
	if err := yaml.Unmarshal([]byte(l.read("config.yaml")), &sections); err != nil {
		l.t.Fatal(err)
	}
	for name, node := range sections {
		l.add("key", name)
		for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
			l.add("key", name+"."+node.Content[i].Value)
		}
	}
}

func (l *listing) read(name string) string {
	data, err := os.ReadFile(filepath.Join(l.root, name))
	if err != nil {
		l.t.Fatal(err)
	}
	return string(data)
}

// sources finds the routes and the metrics where they are registered.
func (l *listing) sources() {
	for _, file := range strings.Fields(run(l.t, l.root, "find", "internal", "-name", "*.go", "!", "-name", "*_test.go")) {
		source := l.read(file)
		for kind, pattern := range map[string]*regexp.Regexp{"route": route, "metric": metric} {
			for _, match := range pattern.FindAllStringSubmatch(source, -1) {
				l.add(kind, strings.Join(match[1:], ""))
			}
		}
	}
}
