// Package web draws the report as HTML.
package web

// DocumentPath serves the report as one file.
const DocumentPath = "/report.html"
