# Visits Redmine's pages as three people, in a large, a small and a newly imported project.
ActionController::Base.allow_forgery_protection = false
ActionMailer::Base.perform_deliveries = false

def filter(field, operator, value = nil)
  "set_filter=1&f[]=#{field}&op[#{field}]=#{CGI.escape(operator)}&v[#{field}][]=#{CGI.escape(value.to_s)}"
end

lists = [
  '', 'page=3', 'sort=updated_on:desc', 'set_filter=1&group_by=assigned_to', 'set_filter=1&t[]=spent_hours&t[]=estimated_hours',
  filter('status_id', 'c'), filter('assigned_to_id', '=', 'me'), filter('watcher_id', '=', 'me'), filter('subject', '~', 'timeout'),
  filter('cf_1', '=', 'outage'), filter('created_on', '>t-', 30), filter('updated_by', '=', 'me')
]
everywhere = %w[/ /my/page /projects /time_entries /users/10 /issues/84000 /issues/500] + lists.map { |list| "/issues?#{list}" }
in_project = ['', '/activity', '/roadmap', '/issues/report', '/time_entries', '/time_entries/report?criteria[]=user&columns=year', '/search?q=timeout&issues=1'] +
             lists.map { |list| "/issues?#{list}" }

statuses = Hash.new(0)
%w[admin user10 user120].each do |login|
  browser = ActionDispatch::Integration::Session.new(Rails.application)
  browser.post '/login', params: { username: login, password: 'admin' }
  raise "#{login} cannot log in" unless browser.response.redirect?

  (everywhere + %w[p1 p60 p200].product(in_project).map { |project, page| "/projects/#{project}#{page}" }).each do |path|
    statuses[browser.get(path)] += 1
  end
  statuses[browser.post('/projects/p1/issues', params: { issue: { subject: 'A new one' } })] += 1
  statuses[browser.put('/issues/85001', params: { issue: { notes: 'A note' } })] += 1
end
warn "Requests by status: #{statuses}"
raise 'Redmine failed' if statuses.keys.any? { |status| status >= 500 }
