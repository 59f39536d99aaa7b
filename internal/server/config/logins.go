package config

import (
	"errors"
	"net/url"
	"strings"
)

// checkLogin insists on a user, or the halves of a password with a comma in it would pass for logins.
func checkLogin(text string) error {
	login, err := url.Parse(text)
	named := strings.Contains(text, "user=") || (err == nil && login.User.Username() != "")
	if !named {
		return errors.New("write postgres://role:password@ for each role, with a comma in a password as %2C")
	}
	return checkUpstream(text)
}
