<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
  <title>{{ feed.title }}</title>
  <id>{{ feed.link }}</id>
  <link href="{{ feed.link }}"/>
  <updated>{{ feed.updated.format("%Y-%m-%dT%H:%M:%SZ") }}</updated>
  {%- for entry in feed.entries %}
  <entry>
    <title type="text">{{ entry.title }}</title>
    <id>{{ entry.id }}</id>
    <link href="{{ entry.link }}"/>
    <author><name>{{ entry.author }}</name></author>
    <updated>{{ entry.date.format("%Y-%m-%dT%H:%M:%SZ") }}</updated>
    <summary type="text">{{ entry.text }}</summary>
  </entry>
  {%- endfor %}
</feed>
