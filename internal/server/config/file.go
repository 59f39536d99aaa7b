package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/pgfeedback/pgfeedback/internal/compare/textfile"
)

const (
	maxFileBytes = 1 << 20
	maxDepth     = 4
)

// File is a configuration file, flattened.
type File struct {
	path    string
	entries []entry
}

// entry is one key with a scalar, or with the items of a list.
type entry struct {
	// key is as written, with dots; name is the flag's spelling of it.
	key, name string
	line      int
	values    []string
	// empty marks a key with nothing after it, such as a section whose keys are
	// all commented out.
	empty bool
}

// ReadFile reads a configuration file; an empty path gives an empty File.
func ReadFile(path string) (*File, error) {
	if path == "" {
		return &File{}, nil
	}
	handle, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read configuration: %w", err)
	}
	defer handle.Close()
	data, err := io.ReadAll(io.LimitReader(handle, maxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("read configuration: %w", err)
	}
	return parseFile(path, data)
}

func parseFile(path string, data []byte) (*File, error) {
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s: over 1 MB, so hardly a configuration file: check --config", path)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	file := &File{path: path}
	// A text file from DOS may end in Ctrl-Z.
	decoder := yaml.NewDecoder(bytes.NewReader(bytes.TrimRight(text, "\x1a")))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return file, nil
		} else if err != nil {
			return nil, syntaxError(path, text, err)
		}
		if root := document.Content[0]; root.Tag != "!!null" {
			if err := file.addSection(root, nil); err != nil {
				return nil, err
			}
		}
	}
}

var oddIndent = regexp.MustCompile(`^ *[\t\x{a0}]\s*[^\s#]`)

// syntaxError names the commonest cause, which YAML's own message does not.
func syntaxError(path string, text []byte, err error) error {
	for i, line := range strings.Split(string(text), "\n") {
		if oddIndent.MatchString(line) {
			return fmt.Errorf("%s: line %d: indented with a tab or a no-break space, which YAML forbids: use plain spaces", path, i+1)
		}
		if strings.Contains(line, ":\u00a0") {
			return fmt.Errorf("%s: line %d: a no-break space follows the colon: use a plain space", path, i+1)
		}
		if strings.HasPrefix(line, "```") {
			return fmt.Errorf("%s: line %d: a Markdown fence is not YAML: remove the lines with ```", path, i+1)
		}
	}
	return fmt.Errorf("%s: %s; write one `key: value` a line, and quote a value that has `: ` or `#` in it", path, strings.TrimPrefix(err.Error(), "yaml: "))
}

func (f *File) errorAt(line int, format string, args ...any) error {
	return fmt.Errorf("%s: line %d: %w", f.path, line, fmt.Errorf(format, args...))
}

func (f *File) addSection(section *yaml.Node, path []string) error {
	if section.Kind != yaml.MappingNode || len(path) > maxDepth {
		return f.errorAt(section.Line, "expected `key: value`, with a space after the colon")
	}
	for i := 0; i+1 < len(section.Content); i += 2 {
		key, node := section.Content[i], section.Content[i+1]
		keys := slices.Concat(path, []string{key.Value})
		var err error
		if node.Kind == yaml.MappingNode {
			err = f.addSection(node, keys)
		} else {
			err = f.addEntry(strings.Join(keys, "."), key.Line, node)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var keySeparators = strings.NewReplacer(".", "-", "_", "-")

func (f *File) addEntry(key string, line int, node *yaml.Node) error {
	e := entry{key: key, name: keySeparators.Replace(strings.ToLower(key)), line: line, empty: node.Tag == "!!null"}
	if earlier, ok := f.find(e.name); ok {
		return f.errorAt(line, "%s is set on line %d already: keep one", key, earlier.line)
	}
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items, e.values = node.Content, []string{""}
	}
	for _, item := range items {
		if item.Alias != nil {
			item = item.Alias
		}
		if item.Kind != yaml.ScalarNode {
			return f.errorAt(item.Line, "%s takes a plain value or a list of them", key)
		}
		if strings.IndexAny(item.Value, "“”‘’„") == 0 {
			return f.errorAt(item.Line, "%s is in typographic quotes: use straight ones", key)
		}
		e.values = append(e.values, strings.TrimSpace(item.Value))
	}
	f.entries = append(f.entries, e)
	return nil
}

func (f *File) find(name string) (entry, bool) {
	for _, e := range f.entries {
		if e.name == name && !e.empty {
			return e, true
		}
	}
	return entry{}, false
}
