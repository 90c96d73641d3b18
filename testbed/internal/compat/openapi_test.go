package compat

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

// The tests of package as hold the server to its description, so comparing two
// descriptions compares the routes and their JSON.
func TestAdminAPI(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) { wantKept(t, adminAPI(t, r.source), adminAPI(t, rootFolder)) })
}

func adminAPI(t *testing.T, source string) surface {
	description, err := openapi3.NewLoader().LoadFromFile(filepath.Join(source, "as/internal/admin/openapi.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	s := surface{}
	for path, item := range description.Paths.Map() {
		for method, operation := range item.Operations() {
			route := method + " " + path
			s[route] = "a route"
			for _, p := range operation.Parameters {
				s.addSchema(route+"?"+p.Value.Name, p.Value.Schema)
			}
			for status, response := range operation.Responses.Map() {
				for mediaType, content := range response.Value.Content {
					s.addSchema(fmt.Sprintf("%s %s %s ", route, status, mediaType), content.Schema)
				}
			}
		}
	}
	return s
}

func (s surface) addSchema(path string, ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	schema := ref.Value
	s[path] = strings.Join(schema.Type.Slice(), " or ")
	for _, value := range schema.Enum {
		s[fmt.Sprint(path, "=", value)] = "a value"
	}
	for name, property := range schema.Properties {
		s.addSchema(path+"."+name, property)
	}
	s.addSchema(path+"[]", schema.Items)
	s.addSchema(path+".*", schema.AdditionalProperties.Schema)
}
