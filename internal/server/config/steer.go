package config

import (
	"errors"

	"github.com/spf13/pflag"
)

// SteerMode says who may start a rule that steers a query's plan.
type SteerMode string

// The modes of steering.
const (
	SteerOff    SteerMode = "off"
	SteerManual SteerMode = "manual"
	SteerAuto   SteerMode = "auto"
)

func (s *Settings) steerFlags(flags *pflag.FlagSet) {
	flags.Var(Choice(&s.Steer, SteerOff, SteerManual, SteerAuto), "steer", "let the proxy give a query a good plan: when told to, or by itself")
	flags.Lookup("steer").Hidden = true
}

func (s *Settings) validateSteer() error {
	if s.Steer != SteerOff {
		return errors.New("this version cannot steer: leave --steer off")
	}
	return nil
}
