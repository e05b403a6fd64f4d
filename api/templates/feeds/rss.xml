<?xml version="1.0" encoding="utf-8"?>
<rss version="2.0" xmlns:dc="http://purl.org/dc/elements/1.1/">
  <channel>
    <title>{{ feed.title }}</title>
    <link>{{ feed.link }}</link>
    <description>{{ feed.title }}</description>
    <lastBuildDate>{{ feed.updated.format("%a, %d %b %Y %H:%M:%S +0000") }}</lastBuildDate>
    {%- for entry in feed.entries %}
    <item>
      <title>{{ entry.title }}</title>
      <link>{{ entry.link }}</link>
      <guid isPermaLink="false">{{ entry.id }}</guid>
      <dc:creator>{{ entry.author }}</dc:creator>
      <pubDate>{{ entry.date.format("%a, %d %b %Y %H:%M:%S +0000") }}</pubDate>
      {#- Readers take a description for HTML, so its text is escaped twice. #}
      <description>&lt;pre&gt;{{ entry.text|escape("html")|fmt("{}")|escape("html") }}&lt;/pre&gt;</description>
    </item>
    {%- endfor %}
  </channel>
</rss>
