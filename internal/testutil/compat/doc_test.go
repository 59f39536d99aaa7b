// Package compat checks that what was released keeps working.
package compat
